"""The state as it stands in a `state_dict`. See docs/reference/state-format.md.

Every release must read what earlier ones wrote: a change here needs a new version and a migration.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._inputs.checks.values import EXTREMES_LENGTH
from .._inputs.options.shared import Options
from .samples import S, Samples
from .stores.base import Store

VERSION = 1
ENTRIES = ("version", "layout", "data", "extremes")


def layout(options: Options, store: Store) -> str:
    """Return a text that is equal for states that can be merged or loaded into one another."""
    task = options.mode if options.task == "multiclass" else options.task
    return f"{task} {options.columns} {store.layout}"


def write(samples: Samples[Store]) -> dict[str, Tensor]:
    text = layout(samples.options, samples.store).encode()
    version = torch.tensor(VERSION, dtype=torch.int64, device="cpu")
    name = torch.tensor(list(text), dtype=torch.uint8, device="cpu")
    return dict(zip(ENTRIES, (version, name, *samples.as_tensor()), strict=True))


def read(entries: Mapping[str, Any], into: Samples[S]) -> Samples[S]:
    """Add a copy of a stored state to `into`."""
    if "version" in entries and int(entries["version"]) != VERSION:
        raise ValueError(
            f"The state has format version {int(entries['version'])}, but this release reads "
            f"version {VERSION}. Upgrade torch_rankece."
        )
    if missing := [name for name in ENTRIES if not isinstance(entries.get(name), Tensor)]:
        raise ValueError(f"The state is incomplete: it lacks the tensors {missing}.")
    check_layout(bytes(entries["layout"].int().tolist()).decode(errors="replace"), into)
    data, extremes = entries["data"], entries["extremes"]
    if not into.store.can_hold(data) or extremes.shape != (EXTREMES_LENGTH,):
        raise ValueError(
            f"The state is damaged: its data is {data.dtype} of shape {tuple(data.shape)} and its "
            f"extremes have shape {tuple(extremes.shape)}. Was it cast along with the weights?"
        )
    return into.merge([data.detach().clone()], [extremes.detach().float().clone()])


def check_layout(found: str, into: Samples[Store]) -> None:
    if found != (own := layout(into.options, into.store)):
        raise ValueError(
            f"The state was kept as {found!r}, but this metric keeps {own!r}. Create the metric "
            "with the same task, classes, mode, resolution and fixed bins."
        )

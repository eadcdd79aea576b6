"""The one pass over a loader, which keeps a bounded sample of the model's logits."""

import copy
from collections.abc import Generator, Iterable, Mapping
from typing import Any

from torch import Tensor, nn
from torch.utils.data import WeightedRandomSampler
from tqdm import tqdm

from .._distributed.padding import loader_length, unpadded, warn_kept
from .._fitting.fit import Form
from .._fitting.sample import FitStore
from .._inputs.batch.entries import Batch
from .._inputs.batch.units import arrange_with_units
from .._inputs.checks.values import check_batch, validated
from .._inputs.options.shared import Options
from .._lightning.checks.labels import LabelChecks
from .._lightning.reading.outputs import StepData, first_rows, options_of, rows_of
from .._state.samples import Samples
from .._warnings import warn
from .running import STEP, Step, device_of, run

Batches = Generator[tuple[Any, slice], None, None]


def batches(loader: Iterable[Any], is_shared: bool, shows_progress: bool) -> Batches:
    """Yield each batch with the slice of it that is not padding. A bar shows only on a terminal."""
    if isinstance(getattr(loader, "sampler", None), WeightedRandomSampler):
        warn(
            "The loader has a WeightedRandomSampler, which changes the classes' shares. The fit "
            "then suits that mix, and not your data. Leave the sampler out of this loader."
        )
    total = loader_length(loader)
    pairs = unpadded(loader) if is_shared else ((batch, slice(None)) for batch in loader)
    yield from tqdm(
        pairs, "Calibrating", total, leave=False, disable=None if shows_progress else True
    )


class Collector:
    """Run the model on batches, check what comes out, and add it to `samples`."""

    def __init__(self, model: nn.Module, step: Step | None, options: Options) -> None:
        self._model, self._step, self._options = model, step, options
        self._checks = LabelChecks(model, "val", options, "step", STEP)
        self.samples = Samples(options, FitStore.of(options), device_of(model))
        self.forms: set[Form] = set()

    def add(self, given: Any, real: slice) -> Batch | None:
        """Return the whole batch as it was read, or None if it holds nothing."""
        if (step := run(self._model, given, self._step, self._options)) is None:
            return None
        found = self._checks.find(step, given)
        step = self._checks.resolved(step, found)
        options, whole = options_of(step, self._options), self._arranged(step)
        batch, size = whole, rows_of(step.preds)
        if real.stop is not None and size != _length(given):
            warn_kept("the logits do not have a row for each sample of the batch")
        elif real.stop is not None:
            step = step._replace(**first_rows(step._asdict(), real.stop, size))
            batch, found = self._arranged(step), found | first_rows(found, real.stop, size)
        if batch.preds.numel():
            batch = self._checks.apply(options, step, batch, found)
            batch = validated(options, batch) if self.forms else check_batch(options, batch)
            samples = self.samples._replace(options=options).packed(batch.preds.device)
            self.samples = samples.add(batch)
            self.forms.add(Form.of(batch))
        return whole if whole.preds.numel() else None

    def rerun(self, given: Any) -> Batch:
        """Run a batch again, without adding it."""
        step = run(self._model, copied(given), self._step, self._options)
        if step is None:
            raise ValueError("step skipped a batch that it had taken before.")
        return self._arranged(self._checks.resolved(step, self._checks.find(step, given)))

    def warn(self) -> None:
        """Warn of what the batches together have shown about their labels."""
        self._checks.warn()

    def _arranged(self, step: StepData) -> Batch:
        options = options_of(step, self._options)
        return arrange_with_units(
            options, step.preds, step.target, step.cluster, step.sample_weight
        )


def copied(batch: Any) -> Any:
    """Copy a batch if that is possible, since a step or a model may change it in place."""
    try:
        return copy.deepcopy(batch)
    except (RuntimeError, TypeError):
        return batch


def _length(batch: Any) -> int | None:
    """Return the length of the batch's first tensor."""
    if isinstance(batch, Tensor):
        return rows_of(batch)
    parts = batch.values() if isinstance(batch, Mapping) else batch
    lengths = map(_length, parts) if isinstance(batch, Mapping | tuple | list) else ()
    return next(filter(None, lengths), None)

"""The bounded sample of predictions to which a calibration is fitted, for every task.

Each prediction becomes a row of logits in a `LogitSampleStore`. A binary one has two classes, and
the labels of a multilabel task are the store's groups.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._budgets import chunk_values, softmax_values
from .._inputs.batch import Batch, top_class
from .._inputs.options import Options
from .._state.logit_sample import LEAST_ROWS_A_CLASS, MAX_LOGITS, LogitSampleStore, totals
from .._state.samples import Samples
from .._state.softmax_loss import LOG2_TEMPERATURES, MASKED_FROM, below_top, log_partitions
from .._state.store import Data, check_weights, splitmix64
from . import certain
from .methods import FitRows, Logits, Partitions

# The sample holds this many logits, which takes some seconds to fit. It holds more if that is what
# gives each problem `_LEAST_ROWS`, from which a temperature is good to about half a percent.
_USUAL_LOGITS, _LEAST_ROWS = 2**21, 2**16
_MOST_ROWS = 2**23  # of two classes, which take 256 MiB


def is_wide(options: Options) -> bool:
    """Return whether the sample could not hold enough whole rows to fit a shift to each class."""
    return options.task == "multiclass" and LEAST_ROWS_A_CLASS * options.columns**2 > MAX_LOGITS


@dataclass(frozen=True)
class FitStore(LogitSampleStore):
    wide: ClassVar[bool] = False  # whether it keeps each row's sums in place of its logits

    @staticmethod
    def of(options: Options, wide: bool = False) -> "FitStore":
        kind = _PartitionStore if wide or is_wide(options) else FitStore
        store = kind(1, options.columns if options.task == "multiclass" else 2, 0, tagged=True)
        rows = max(_USUAL_LOGITS // store.columns, _LEAST_ROWS * (options.num_labels or 1))
        return replace(store, limit=min(rows, MAX_LOGITS // store.columns, _MOST_ROWS))

    def add_batch(
        self, data: Data, options: Options, batch: Batch, device: torch.device, in_place: bool
    ) -> Data:
        if self.wide or (options.task == "multiclass" and options.from_logits):
            return super().add_batch(data, options, batch, device, in_place)
        of_rows = Options(task="multiclass", num_classes=self.classes, from_logits=True)
        for chunk in _with_units(options, batch, data):
            data = super().add_batch(data, of_rows, _as_rows(options, chunk), device, in_place)
        return data

    def problem(self, piece: Tensor, options: Options) -> FitRows:
        return Logits(*self.rows(piece), not options.from_logits)

    def has_masks(self, data: Data) -> bool:
        pieces = map(self.rows, data)
        return any((x.logits[x.weight > 0] <= -MASKED_FROM).any() for x in pieces)


@dataclass(frozen=True)
class _PartitionStore(FitStore):
    """The store of rows that are too wide to keep, which it shortens to their `Partitions`."""

    wide = True

    @property
    def columns(self) -> int:
        return len(LOG2_TEMPERATURES) + 2

    def summarised(self, options: Options, preds: Tensor, label: Tensor) -> Tensor:
        rows, parts = softmax_values(preds, self.classes) // self.classes, []
        for part, y in zip(preds.split(rows), label.to(preds.device).split(rows), strict=True):
            d = below_top(options, part)
            own, is_right = d.gather(1, y[:, None]), top_class(d)[1] == y
            parts.append(torch.cat([own, log_partitions(d).T, is_right[:, None]], 1))
        return torch.cat(parts).float().to(label.device)

    def problem(self, piece: Tensor, options: Options) -> FitRows:
        x, _, weight = self.table(piece)
        return Partitions(x[:, 1:-1], x[:, 0].double(), x[:, -1] == 1, weight, self.classes)


def _with_units(options: Options, batch: Batch, data: Data) -> Iterator[Batch]:
    """Yield chunks in which every entry has a cluster, which by default is its row."""
    values = chunk_values(batch.preds, options.columns)
    if options.task != "multiclass":  # Each prediction becomes two logits.
        values = chunk_values(batch.preds, 2) // 2
    done = 0
    for chunk in batch.chunks(values):
        if done == 0:  # The content seeds the ids, so that those of the ranks differ.
            seen = totals(data)[0].to(chunk.preds.device) if data else 0
            first_id = splitmix64(chunk.preds.float().view(torch.int32).sum() + seen)
        entry = torch.arange(done, done + len(chunk.preds), device=chunk.preds.device)
        done += len(entry)
        ids = first_id + entry // batch.entries_per_row
        yield chunk if chunk.cluster is not None else chunk._replace(cluster=ids)


def _as_rows(options: Options, chunk: Batch) -> Batch:
    assert chunk.cluster is not None
    label, weight, cluster, group = chunk.target.long(), chunk.weight, chunk.cluster, chunk.group
    if (ignored := chunk.ignored(options)) is not None:
        weight = (~ignored).float() if weight is None else weight.masked_fill(ignored, 0)
    if chunk.is_distribution:
        logits = chunk.preds if options.from_logits else certain.log(chunk.preds)
    else:
        logits = _two_classes(chunk.preds, options.from_logits).flatten(0, -2)
    if options.task == "multilabel":
        group = torch.arange(options.columns, device=label.device).repeat(len(label))
        cluster = cluster[:, None].expand_as(label).flatten()
        label, weight = label.flatten(), None if weight is None else weight.flatten()
    return Batch(logits, label, (len(label),), weight, cluster, None, group)


def _two_classes(preds: Tensor, from_logits: bool) -> Tensor:
    """Turn binary predictions into the logits of two classes, in a new last dimension."""
    if from_logits:
        return torch.stack([torch.zeros_like(preds), preds], -1)
    return certain.log(torch.stack([1 - preds, preds], -1))


class Sampled(NamedTuple):
    """A problem for each label of a multilabel task, and a single one for the other tasks."""

    problems: list[FitRows]
    units: list[Tensor]  # each row's cluster, or the row of the batch that it came from
    groups: Tensor  # each row's group, unless the task is multilabel
    seen: int  # the predictions that count, whether or not the sample holds them
    masked: int  # those that were left out because their label's logit is masked

    @classmethod
    def of(cls, samples: Samples[FitStore]) -> "Sampled":
        options, store = samples.options, samples.store
        piece = store.as_tensor(samples.checked_data(), samples.compute_device)
        seen, masked, bad = totals([piece]).tolist()
        check_weights(bad, 0)
        whole, (group, unit) = store.problem(piece, options), store.tags(piece)
        counted = whole.weight.nonzero()[:, 0]
        problem = group[counted] * (options.task == "multilabel")
        sizes = problem.bincount(minlength=options.num_labels or 1).tolist()
        indices = counted[problem.argsort(stable=True)].split(sizes)
        return cls(
            [whole.subset(x) for x in indices],
            [unit[x] for x in indices],
            group[counted],
            seen,
            masked,
        )

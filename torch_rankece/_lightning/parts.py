"""Each job of the callback is a part. The report and the groups' figures are two of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._inputs.ids import Name
from .._inputs.values import NaNPredictionsError
from .._reports.evaluation import ADJUSTED, Report
from .._reports.group_report import OVERALL_KEYS, PER_GROUP_KEYS, GroupMeasure
from .._state.samples import Samples
from .._state.store import Store
from .._steps.outputs import StepData, find_entry
from .._warnings import warn_once
from . import workarounds
from .logging import Names, log_figure
from .workarounds import Trainer


@dataclass
class Epoch:
    """One loader's finished epoch."""

    trainer: Trainer
    stage: str
    loader: int | None  # None if there is only one
    samples: dict[Store, Samples[Any]]  # All ranks' samples are in it.
    names: Names

    def name(self, key: str) -> str:
        return self.names.name(self.stage, key, self.loader)

    def log(self, values: dict[str, Tensor], of_groups: bool = False) -> None:
        """Log the values whose keys the user chose. A vector has one for each class or group."""
        for key, value, prog_bar in self.names.scalars(values, of_groups):
            workarounds.log_as_it_is(self.trainer.lightning_module, self.name(key), value, prog_bar)

    def log_figure(self, key: str, figure: Any) -> None:
        log_figure(self.trainer, self.stage, self.name(key), figure)

    def nan(
        self, keys: Iterable[str], samples: Samples[Any], size: int | None = None
    ) -> dict[str, Tensor]:
        """Return NaN for each key, and warn once that the epoch's predictions hold NaN."""
        name = self.name(self.names.keys[0])
        warn_once(f"NaN in {name}", f"The predictions hold NaN, so {name} is NaN.")
        shape = () if size is None else (size,)
        nan = torch.full(shape, torch.nan, dtype=torch.float64, device=samples.compute_device)
        return dict.fromkeys(keys, samples.to_result_device(nan))


class Part:
    """One job of the callback. Every rank calls each method, and a part overrides what it needs."""

    def start(self, trainer: Trainer, stage: str) -> None:
        """Prepare for training, or for a validation, a test or a prediction."""

    def stores(self, stage: str) -> list[Store]:
        """Return the stores that this part needs in a stage. Parts share equal stores."""
        return []

    def before_step(self, trainer: Trainer, stage: str) -> None:
        """Act before each step of any stage, including "predict"."""

    def after_step(self, trainer: Trainer, stage: str) -> None:
        """Act after each step of any stage, including "predict"."""

    def complete(self, step: StepData, outputs: Any, batch: Any) -> StepData:
        """Return the step with whatever else this part needs from its outputs or its batch."""
        return step

    def finish(self, epoch: Epoch) -> None:
        """Act on one loader's finished epoch. The sanity check does not call this."""

    def after_validation(self, trainer: Trainer) -> None:
        """Act after every callback has seen the epoch's end, and before a checkpoint is saved."""

    def teardown(self, trainer: Trainer) -> None:
        """Finish a run that raised nothing."""

    def abort(self) -> None:
        """Clean up after an exception."""


class ReportPart(Part):
    def __init__(
        self, report: Report, store: Store, figures: bool, class_names: Sequence[Name] | None
    ) -> None:
        if figures:  # A missing matplotlib should show now, and not after the first epoch.
            from .. import plot  # noqa: F401
        self._report, self._store = report, store
        self._figures, self._class_names = figures, class_names

    def stores(self, stage: str) -> list[Store]:
        return [self._store]

    def finish(self, epoch: Epoch) -> None:
        samples, report = epoch.samples[self._store], self._report
        drawn = self._figures and epoch.trainer.is_global_zero
        try:
            found = report.evaluate(samples, drawn)
        except NaNPredictionsError:
            classes = samples.options.num_problems if samples.options.unaveraged else None
            keys = (*report.keys, ADJUSTED) if classes else report.keys
            epoch.log(epoch.nan(keys, samples, classes))
            return
        epoch.log(found.values())
        if drawn:
            from ..plot._draw import cumulative, new_axes, reliability

            names = self._class_names
            epoch.log_figure(
                "reliability", reliability(found, "uniform", new_axes(False), None, names)[0]
            )
            if "rank_ece" in report.keys:  # The diagram's bands need independent samples.
                epoch.log_figure("cumulative", cumulative(found, new_axes(False), None, names)[0])


class GroupPart(Part):
    def __init__(
        self,
        group_by: str | int,
        measure: GroupMeasure,
        store: Store,
        figures: bool,
    ) -> None:
        if isinstance(group_by, bool) or not isinstance(group_by, str | int):
            raise ValueError(
                "group_by must be a key of the batch, such as 'hospital', or a position in a tuple "
                f"batch, such as 2; got {group_by!r:.200}."
            )
        self._group_by, self._measure, self._store = group_by, measure, store
        self._figures = figures

    def stores(self, stage: str) -> list[Store]:
        return [self._store]

    def complete(self, step: StepData, outputs: Any, batch: Any) -> StepData:
        # To spare a wait, an unknown group on an accelerator is refused when the epoch ends.
        groups = self._find(outputs, batch)
        return step._replace(group=self._measure.groups.indices(groups, validate=False))

    def finish(self, epoch: Epoch) -> None:
        samples = epoch.samples[self._store]
        try:
            found = self._measure.evaluate(samples)
        except NaNPredictionsError:
            columns = epoch.nan(PER_GROUP_KEYS, samples, len(self._measure.groups))
            epoch.log(columns, of_groups=True)
            epoch.log(epoch.nan(OVERALL_KEYS, samples))
            return
        columns, overall = found.columns()
        epoch.log(columns, of_groups=True)
        epoch.log(overall)
        if self._figures and epoch.trainer.is_global_zero:
            from ..plot import _groups

            epoch.log_figure("groups", _groups.draw(found, None, pyplot=False)[0])

    def _find(self, outputs: Any, batch: Any) -> Any:
        key, is_tuple = self._group_by, isinstance(batch, tuple | list)
        if isinstance(key, int) and is_tuple and -len(batch) <= key < len(batch):
            return batch[key]
        for source in (outputs, batch) if isinstance(key, str) else ():
            if (groups := find_entry(source, (str(key),))[1]) is not None:
                return groups
        held = f"a sequence of {len(batch)}" if is_tuple else f"a {type(batch).__name__}"
        held += f" with the keys {list(batch.keys())}" if hasattr(batch, "keys") else ""
        raise ValueError(
            f"group_by={key!r} is neither in what the step returned nor in the batch ({held}). "
            "Give the key of each row's group, or its position if the batch is a tuple."
        )

"""The part of the callback that logs the report and its diagrams."""

import importlib
from collections.abc import Sequence

from ..._inputs.checks.values import NaNPredictionsError
from ..._inputs.options.names import Name
from ..._measures.evaluation import ADJUSTED
from ..._measures.report import Report
from ..._state.stores.base import Store
from .base import Epoch, Part


class ReportPart(Part):
    def __init__(
        self, report: Report, store: Store, figures: bool, class_names: Sequence[Name] | None
    ) -> None:
        if figures:  # A missing matplotlib should show now, and not after the first epoch.
            importlib.import_module("...plot", __package__)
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
            from ...plot._draw import cumulative, new_axes, reliability

            names = self._class_names
            epoch.log_figure(
                "reliability", reliability(found, "uniform", new_axes(False), None, names)[0]
            )
            if "rank_ece" in report.keys:  # The diagram's bands need independent samples.
                epoch.log_figure("cumulative", cumulative(found, new_axes(False), None, names)[0])

"""The part of the callback that logs the report and its diagrams."""

import importlib
from collections.abc import Sequence

from ..._inputs.checks.values import NaNPredictionsError
from ..._inputs.options.names import Name
from ..._measures.report import ADJUSTED, Report
from ..._state.stores.base import Store
from ..logging.figures import log_diagrams
from .base import Epoch, Part


class ReportPart(Part):
    def __init__(
        self, report: Report, store: Store, figures: bool, class_names: Sequence[Name] | None
    ) -> None:
        if figures:  # a missing matplotlib should show now, not after the first epoch
            importlib.import_module("...plot", __package__)
        self._report, self._store = report, store
        self._figures, self._class_names = figures, class_names

    def stores(self, stage: str) -> list[Store]:
        return [self._store]

    def finish(self, epoch: Epoch) -> None:
        samples, selector = epoch.samples[self._store], None
        options = samples.options
        if self._figures and epoch.trainer.is_global_zero:
            from ...plot._diagram_data import ProblemSelector

            selector = ProblemSelector(self._report, options, class_names=self._class_names)
        try:
            values = self._report.value(samples, observer=selector)
        except NaNPredictionsError:
            classes = options.num_problems if options.unaveraged else None
            keys = (*self._report.keys, ADJUSTED) if classes else self._report.keys
            values, selector = epoch.nan(keys, samples, classes), None
        epoch.log(values)
        if selector:
            log_diagrams(epoch, selector.data)

"""The part of the callback that logs the report and its diagrams."""

import importlib

import torch

from .._inputs.values import NaNPredictionsError
from .._measures.report import Report
from .._state.store import Store
from .._warnings import warn
from . import workarounds
from .figures import log_figures
from .parts import Epoch, Part


class ReportPart(Part):
    def __init__(self, report: Report, store: Store, figures: bool) -> None:
        if figures:  # a missing matplotlib should show now, not after the first epoch
            importlib.import_module("..plot", __package__)
        self._report, self._store, self._figures = report, store, figures

    def stores(self, stage: str) -> list[Store]:
        return [self._store]

    def finish(self, epoch: Epoch) -> None:
        samples, selector = epoch.samples[self._store], None
        if self._figures and epoch.trainer.is_global_zero:
            from ..plot._diagram_data import ProblemSelector

            selector = ProblemSelector(self._report, samples.options)
        try:
            values = self._report.value(samples, observer=selector)
        except NaNPredictionsError:
            warn(f"The predictions hold NaN, so {epoch.name(self._report.keys[0])} is NaN.")
            shape = (samples.options.num_problems,) if samples.options.unaveraged else ()
            nan = torch.full(shape, torch.nan, dtype=torch.float64, device=samples.compute_device)
            values, selector = dict.fromkeys(self._report.keys, samples.to_result_device(nan)), None
        epoch.log(values)
        if selector:
            step = workarounds.logger_step(epoch.trainer, epoch.stage)
            log_figures(epoch.trainer, selector.data, epoch.name, step)

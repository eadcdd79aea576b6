"""The part of the callback that prints the summary when a run ends."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from ..._inputs.options.names import Name
from ..._inputs.options.shared import Options
from ..._measures.evaluation import Evaluation
from ..._measures.group_report import GroupEvaluation
from ..._state.samples import Samples
from ..._state.stores.base import Store
from ..._state.stores.logit_sample import LogitSampleStore
from ..._summary.trials import logit_store
from ..._summary.wording import summarise
from ..types import Trainer
from .base import Epoch, Part
from .scaler import ScalerPart


class _Kept(NamedTuple):
    report: Evaluation
    groups: GroupEvaluation | None
    logits: Samples[LogitSampleStore] | None


class SummaryPart(Part):
    """Which validation is a fit's last is only known afterwards, so it keeps the latest one."""

    def __init__(
        self, options: Options, class_names: Sequence[Name] | None, scaler: ScalerPart | None
    ) -> None:
        self._class_names, self._scaler = class_names, scaler
        self._store = logit_store(options, small=True)
        self._latest: dict[tuple[str, int | None], _Kept | None] = {}

    def start(self, trainer: Trainer, stage: str) -> None:
        if stage == "val":
            self._latest = {}

    def stores(self, stage: str) -> list[Store]:
        return [self._store] if self._store and stage != "train" else []

    def finish(self, epoch: Epoch) -> None:
        if epoch.stage == "train" or not epoch.trainer.is_global_zero:
            return
        kept = logits = None
        if self._store:  # on the CPU, so that training goes on without it on its device
            logits = epoch.samples[self._store].packed(torch.device("cpu"))
        if epoch.report is not None:
            kept = _Kept(replace(epoch.report, problem=None), epoch.groups, logits)
        self._latest[epoch.stage, epoch.loader] = kept

    def teardown(self, trainer: Trainer) -> None:
        latest, self._latest = self._latest, {}
        for (stage, loader), kept in latest.items():
            data = "the test data" if stage == "test" else "the validation data"
            data += "" if loader is None else f" of loader {loader}"
            when = ", at the last validation" if trainer.state.fn == "fit" else ""
            text = "The predictions hold NaN. Check whether the model has diverged."
            if kept is not None:
                scaler = self._scaler.state(trainer, stage) if self._scaler else None
                text = summarise(kept.report, kept.groups, self._class_names, kept.logits, scaler)
            print(f"\nCalibration on {data}{when}\n{text}", flush=True)

    def abort(self) -> None:
        self._latest = {}

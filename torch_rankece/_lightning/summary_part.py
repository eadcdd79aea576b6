"""The part of the callback that prints the summary when a run ends."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from .._inputs.ids import Name
from .._inputs.options import Options
from .._inputs.values import NaNPredictionsError
from .._state.samples import Samples
from .._state.store import Store
from .._steps.outputs import StepData
from .._summary.summary import summarise
from .._summary.trials import sample_store
from .parts import Epoch, Part
from .scaler_parts import ScalerPart
from .workarounds import Trainer


class SummaryPart(Part):
    """Keep the samples of each loader's latest epoch, and summarise them when the run ends.

    Which validation is a fit's last is only known afterwards. The samples wait on the CPU, so that
    they take none of the device's memory from the training.
    """

    def __init__(
        self,
        options: Options,
        class_names: Sequence[Name] | None,
        scaler: ScalerPart | None,
        store: Store,
        level: float,
    ) -> None:
        """Take as `store` that of the report, or that of the groups if there are any."""
        self._class_names, self._scaler, self._level = class_names, scaler, level
        self._stores = [x for x in (store, sample_store(options, of_callback=True)) if x]
        self._latest: dict[tuple[str, int | None], list[Samples[Any]]] = {}
        self._from_logits = options.from_logits

    def start(self, trainer: Trainer, stage: str) -> None:
        if stage == "val":
            self._latest = {}

    def stores(self, stage: str) -> list[Store]:
        return [] if stage == "train" else self._stores

    def complete(self, step: StepData, outputs: Any, batch: Any) -> StepData:
        self._from_logits = step.from_logits  # A step can say so by the name of what it returns.
        return step

    def finish(self, epoch: Epoch) -> None:
        if epoch.stage != "train" and epoch.trainer.is_global_zero:
            kept = [epoch.samples[store].packed(torch.device("cpu")) for store in self._stores]
            options = replace(kept[0].options, from_logits=self._from_logits)
            self._latest[epoch.stage, epoch.loader] = [x._replace(options=options) for x in kept]

    def teardown(self, trainer: Trainer) -> None:
        latest, self._latest = self._latest, {}
        for (stage, loader), (samples, *kept) in latest.items():
            data = "the test data" if stage == "test" else "the validation data"
            data += "" if loader is None else f" of loader {loader}"
            when = ", at the last validation" if trainer.state.fn == "fit" else ""
            scaler = self._scaler.state(trainer, stage) if self._scaler else None
            try:
                text = summarise(
                    samples, self._level, self._class_names, *kept, in_trainer=True, scaler=scaler
                )
            except NaNPredictionsError:
                text = "The predictions hold NaN. Check whether the model has diverged."
            print(f"\nCalibration on {data}{when}\n{text}", flush=True)

    def abort(self) -> None:
        self._latest = {}

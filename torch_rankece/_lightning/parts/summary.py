"""The part of the callback that prints the summary when a run ends."""

from collections.abc import Sequence
from typing import Any

import torch

from ..._inputs.checks.values import NaNPredictionsError
from ..._inputs.options.names import Name
from ..._measures.group_report import GroupMeasure
from ..._state.samples import Samples
from ..._state.stores.base import Store
from ..._summary.wording import Scaling, summarise
from .base import Epoch, Part


class SummaryPart(Part):
    """Which validation is a fit's last is only known afterwards, so it keeps the latest samples."""

    def __init__(
        self,
        store: Store,
        robust: bool,
        level: float,
        class_names: Sequence[Name] | None,
        groups: tuple[Store, GroupMeasure] | None,
        scaled: bool,
    ) -> None:
        self._store, self._robust, self._level = store, robust, level
        self._class_names, self._groups, self._scaled = class_names, groups, scaled
        self._latest: dict[tuple[str, int | None], dict[Store, Samples]] = {}

    def stores(self, stage: str) -> list[Store]:
        return [self._store]

    def finish(self, epoch: Epoch) -> None:
        if epoch.stage != "train" and epoch.trainer.is_global_zero:
            stores = [self._store, *(self._groups or ())[:1]]
            cpu = torch.device("cpu")  # so that training goes on without them on its device
            kept = {store: x.packed(cpu) for store, x in epoch.samples.items() if store in stores}
            self._latest[epoch.stage, epoch.loader] = kept

    def teardown(self, trainer: Any) -> None:
        latest, self._latest = self._latest, {}
        for (stage, loader), samples in latest.items():
            data = "the test data" if stage == "test" else "the validation data"
            data += "" if loader is None else f" of loader {loader}"
            when = ", at the last validation" if trainer.state.fn == "fit" else ""
            scaling: Scaling = ("after" if stage == "test" else "before") if self._scaled else None
            print(f"\nCalibration on {data}{when}\n{self._text(samples, scaling)}", flush=True)

    def abort(self) -> None:
        self._latest = {}

    def _text(self, samples: dict[Store, Samples], scaling: Scaling) -> str:
        grouped = (samples[self._groups[0]], self._groups[1]) if self._groups else None
        try:
            return summarise(
                samples[self._store], self._robust, self._level, self._class_names, grouped, scaling
            )
        except NaNPredictionsError:
            return "The predictions hold NaN. Check whether the model has diverged."

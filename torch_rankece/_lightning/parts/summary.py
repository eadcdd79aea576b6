"""The part of the callback that prints the summary when a run ends."""

from collections.abc import Sequence

from ..._inputs.options.names import Name
from ..._summary.wording import Scaling, summarise
from ..types import Trainer
from .base import Epoch, Part


class SummaryPart(Part):
    """Which validation is a fit's last is only known afterwards, so it keeps the latest one."""

    def __init__(self, class_names: Sequence[Name] | None, scaled: bool) -> None:
        self._class_names, self._scaled = class_names, scaled
        self._latest: dict[tuple[str, int | None], str] = {}

    def finish(self, epoch: Epoch) -> None:
        if epoch.stage == "train" or not epoch.trainer.is_global_zero:
            return
        text = "The predictions hold NaN. Check whether the model has diverged."
        if epoch.report is not None:
            scaling: Scaling = "after" if epoch.stage == "test" else "before"
            scaling = scaling if self._scaled else None
            text = summarise(epoch.report, epoch.groups, self._class_names, scaling)
        self._latest[epoch.stage, epoch.loader] = text

    def teardown(self, trainer: Trainer) -> None:
        latest, self._latest = self._latest, {}
        for (stage, loader), text in latest.items():
            data = "the test data" if stage == "test" else "the validation data"
            data += "" if loader is None else f" of loader {loader}"
            when = ", at the last validation" if trainer.state.fn == "fit" else ""
            print(f"\nCalibration on {data}{when}\n{text}", flush=True)

    def abort(self) -> None:
        self._latest = {}

"""What the callback logs, under which names, and how a diagram reaches each logger."""

import os
import re
import string
import unicodedata
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal, get_args

from lightning.fabric.utilities.cloud_io import get_filesystem
from torch import Tensor

from .._inputs.conversion import is_a
from .._inputs.ids import Name
from .._reports.evaluation import ADJUSTED
from . import workarounds
from .workarounds import Trainer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Stage = Literal["train", "val", "test"]
Scalar = tuple[str, Tensor, bool]  # a key, its value, and whether the progress bar shows it
_OTHER_KEYS = (
    " The options temperature and group_by add keys. For the slope and the intercept, use the "
    "metric CalibrationDiagnosis."
)


class Names:
    def __init__(
        self,
        stages: Sequence[Stage],
        keys: Sequence[str] | None,
        pattern: str,
        offered: tuple[str, ...],
        prog_bar: bool | Sequence[str],
        class_names: Sequence[Name] | None,
        group_names: Sequence[Name],
    ) -> None:
        self.stages = _selection("stages", stages, get_args(Stage))
        self.keys = _selection("keys", offered if keys is None else keys, offered, _OTHER_KEYS)
        _check_name_format(pattern, needs_stage=len(self.stages) > 1)
        self.pattern, self._all_in_bar = pattern, prog_bar is True
        self._in_bar: tuple[str, ...] = self.keys if prog_bar is True else ()
        if not isinstance(prog_bar, bool) and prog_bar not in ([], ()):
            self._in_bar = _selection("prog_bar, if not True or False,", prog_bar, self.keys)
        self._classes = class_names and _logged_names("class_names", class_names)
        self._groups = _logged_names("group_names", group_names)

    def name(self, stage: str, key: str, loader: int | None) -> str:
        """Return the name under which a key is logged. `loader` is None if there is only one."""
        suffix = "" if loader is None else f"/dataloader_idx_{loader}"
        return self.pattern.format(stage=stage, key=key) + suffix

    def shared_with(self, other: "Names") -> list[str]:
        """Return the names that both callbacks would log."""
        mine, theirs = (
            {x.name(stage, key, None) for stage in x.stages for key in x.keys}
            for x in (self, other)
        )
        return sorted(mine & theirs)

    def scalars(self, values: dict[str, Tensor], of_groups: bool) -> Iterator[Scalar]:
        """Yield the chosen keys, splitting a vector into one key for each class or group.

        The groups would flood the progress bar. So of the keys that `prog_bar` lists, only the
        adjusted p-value is shown for each group.
        """
        for key in (key for key in self.keys if key in values):
            value = values[key]
            in_bar = key in self._in_bar and (self._all_in_bar or key == ADJUSTED or not of_groups)
            if value.ndim == 0:
                yield key, value, in_bar
                continue
            kind, names = ("group", self._groups) if of_groups else ("class", self._classes)
            for name, x in zip(names or range(len(value)), value.unbind(), strict=True):
                yield f"{key}_{kind}_{name}", x, in_bar


def _logged_names(option: str, names: Sequence[Name]) -> list[str]:
    """Replace each sign that a logger may refuse or read as a folder by "_", and refuse clashes."""
    given: dict[str, Name] = {}
    for name in names:
        logged = re.sub(r"[^\w.-]", "_", unicodedata.normalize("NFC", str(name)))
        if logged in given:
            raise ValueError(
                f"{option} holds {given[logged]!r} and {name!r}, which would both be logged as "
                f"{logged!r}. Rename one, so that they differ in a letter, a digit, '-' or '.'."
            )
        given[logged] = name
    return list(given)


def _selection(name: str, given: Any, choices: tuple[str, ...], more: str = "") -> tuple[str, ...]:
    chosen = [given] if isinstance(given, str) else given
    if not isinstance(chosen, Sequence) or not chosen or any(x not in choices for x in chosen):
        raise ValueError(f"{name} must list one or more of {choices}; got {given!r}.{more}")
    return tuple(dict.fromkeys(chosen))


def _check_name_format(name_format: str, needs_stage: bool) -> None:
    try:
        fields = {part[1:] for part in string.Formatter().parse(name_format) if part[1] is not None}
    except (TypeError, ValueError):
        fields = set()
    key, stage = ("key", "", None), ("stage", "", None)
    if fields != {key, stage} and (needs_stage or fields != {key}):
        raise ValueError(
            "name_format must hold {key}, also {stage} if there are several stages, and no other "
            f"field, as in '{{stage}}/{{key}}'; got {name_format!r}."
        )


def log_figure(trainer: Trainer, stage: str, name: str, figure: "Figure") -> None:
    step = workarounds.logger_step(trainer, stage)
    # The name is the user's text, so nothing in it may act as a path.
    file = f"{re.sub(r'[^A-Za-z0-9_-]+', '_', name)[-200:]}_step_{step}.png"
    loggers: list[Any] = trainer.loggers or [None]
    for logger in loggers:
        if is_a(logger, "TensorBoardLogger"):  # Each of Lightning's namespaces has its own class.
            logger.experiment.add_figure(name, figure, global_step=step, close=False)
        elif is_a(logger, "WandbLogger"):
            logger.log_image(name, [figure], step=step)
        elif is_a(logger, "MLFlowLogger"):
            logger.experiment.log_figure(logger.run_id, figure, f"calibration/{file}")
        else:
            root = getattr(logger, "log_dir", None) or trainer.default_root_dir
            folder = os.path.join(root, "calibration")
            filesystem = get_filesystem(folder)
            filesystem.makedirs(folder, exist_ok=True)
            with filesystem.open(os.path.join(folder, file), "wb") as stream:
                figure.savefig(stream, format="png", dpi=130)

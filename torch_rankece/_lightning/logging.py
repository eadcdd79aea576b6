"""What the callback logs, under which names, and how a diagram reaches each logger."""

import os
import re
import string
import unicodedata
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal, get_args

from lightning.fabric.utilities.cloud_io import get_filesystem
from torch import Tensor

from .._inputs.ids import Name
from .._inputs.options import check_choice
from .._reports.evaluation import ADJUSTED
from . import workarounds
from .workarounds import Trainer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Stage = Literal["train", "val", "test"]
Scalar = tuple[str, Tensor, bool]  # a key, its value, and whether the progress bar shows it
_OTHER_KEYS = (
    "The options temperature and group_by add keys. For the slope and the intercept, use the "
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
        try:
            self.keys = _selection("keys", offered if keys is None else keys, offered)
        except ValueError as error:
            raise ValueError(f"{error} {_OTHER_KEYS}") from None
        _check_name_format(pattern, needs_stage=len(self.stages) > 1)
        self._pattern, self._all_in_bar = pattern, prog_bar is True
        self._in_bar: tuple[str, ...] = self.keys if prog_bar is True else ()
        if not isinstance(prog_bar, bool) and prog_bar not in ([], ()):
            self._in_bar = _selection("prog_bar, if not True or False,", prog_bar, self.keys)
        self._classes = class_names and _logged_names("class_names", class_names)
        self._groups = _logged_names("group_names", group_names)

    def __repr__(self) -> str:
        return repr((self._pattern, self.stages, self.keys))

    def name(self, stage: str, key: str, loader: int | None) -> str:
        """Return the name under which a key is logged. `loader` is None if there is only one."""
        suffix = "" if loader is None else f"/dataloader_idx_{loader}"
        return self._pattern.format(stage=stage, key=key) + suffix

    def shared_with(self, other: "Names") -> list[str]:
        """Return the names that both callbacks would log."""
        mine, theirs = (
            {x.name(stage, key, None) for stage in x.stages for key in x.keys}
            for x in (self, other)
        )
        return sorted(mine & theirs)

    def scalars(self, values: dict[str, Tensor]) -> Iterator[Scalar]:
        """Yield the chosen keys, splitting a vector into one key for each class."""
        for key in (key for key in self.keys if key in values):
            value, in_bar = values[key], key in self._in_bar
            if value.ndim == 0:
                yield key, value, in_bar
            else:
                named = zip(self._classes or range(len(value)), value.unbind(), strict=True)
                yield from ((f"{key}_class_{name}", x, in_bar) for name, x in named)

    def group_scalars(self, columns: dict[str, Tensor]) -> Iterator[Scalar]:
        """Yield the chosen keys of each group.

        A key that `prog_bar` lists shows only its overall value in the bar, which the groups would
        flood. The adjusted p-value is the exception.
        """
        for key in (key for key in self.keys if key in columns):
            in_bar = self._all_in_bar or (key == ADJUSTED and key in self._in_bar)
            named = zip(self._groups, columns[key].unbind(), strict=True)
            yield from ((f"{key}_group_{name}", x, in_bar) for name, x in named)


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


def _selection(name: str, chosen: Any, choices: tuple[str, ...]) -> tuple[str, ...]:
    chosen = [chosen] if isinstance(chosen, str) else chosen
    if not isinstance(chosen, Sequence) or not chosen:
        raise ValueError(f"{name} must list one or more of {choices}; got {chosen!r}.")
    for item in chosen:
        check_choice(f"Each of {name}", item, choices)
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
        # Classes are compared by name, since each logger exists in both of Lightning's namespaces.
        kinds = {kind.__name__ for kind in type(logger).__mro__}
        if "TensorBoardLogger" in kinds:
            logger.experiment.add_figure(name, figure, global_step=step, close=False)
        elif "WandbLogger" in kinds:
            logger.log_image(name, [figure], step=step)
        elif "MLFlowLogger" in kinds:
            logger.experiment.log_figure(logger.run_id, figure, f"calibration/{file}")
        else:
            root = getattr(logger, "log_dir", None) or trainer.default_root_dir
            folder = os.path.join(root, "calibration")
            filesystem = get_filesystem(folder)
            filesystem.makedirs(folder, exist_ok=True)
            with filesystem.open(os.path.join(folder, file), "wb") as stream:
                figure.savefig(stream, format="png", dpi=130)

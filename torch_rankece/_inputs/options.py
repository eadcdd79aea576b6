"""The options that every metric and function shares."""

from dataclasses import dataclass
from typing import Literal, TypedDict, get_args

from .arguments import check_choice, check_flag, check_integer

Task = Literal["binary", "multiclass", "multilabel"]
Mode = Literal["confidence", "classwise"]
Average = Literal["macro"] | None


class SharedOptions(TypedDict, total=False):
    """What editors and type checkers see of `Options`, in every signature that takes them."""

    task: Task
    num_classes: int | None
    num_labels: int | None
    mode: Mode
    average: Average
    from_logits: bool
    ignore_index: int | None
    validate_args: bool


class StateOptions(SharedOptions, total=False):
    """Those of a class or the callback, which keep samples."""

    resolution: int | None


@dataclass(frozen=True, kw_only=True)
class Options:
    """How predictions and labels become one or more binary problems."""

    task: Task = "binary"
    num_classes: int | None = None
    num_labels: int | None = None
    mode: Mode = "confidence"
    average: Average = "macro"
    from_logits: bool = False
    ignore_index: int | None = None
    validate_args: bool = True

    def __post_init__(self) -> None:
        check_choice("task", self.task, get_args(Task))
        check_choice("mode", self.mode, get_args(Mode))
        check_choice("average", self.average, ("macro", None))
        check_flag("from_logits", self.from_logits)
        check_flag("validate_args", self.validate_args)
        if self.ignore_index is not None:
            check_integer("ignore_index", self.ignore_index, -(2**63), 2**63 - 1)
        for name, task, least in ("num_classes", "multiclass", 2), ("num_labels", "multilabel", 1):
            value = getattr(self, name)
            if self.task == task:
                check_integer(f"{name} (which task={task!r} needs)", value, least, 2**31)
            elif value is not None:
                raise ValueError(
                    f"{name}={value!r} contradicts task={self.task!r}. "
                    f"Pass task={task!r}, or leave {name} out."
                )
        if self.mode == "classwise" and self.task != "multiclass":
            raise ValueError(
                f"mode='classwise' contradicts task={self.task!r}. "
                "Pass task='multiclass', or leave mode out."
            )

    @property
    def columns(self) -> int:
        """The number of classes or labels; 1 for a binary task."""
        return int(self.num_classes or self.num_labels or 1)

    @property
    def per_class(self) -> bool:
        """Whether each class or label is a binary problem of its own."""
        return self.task == "multilabel" or self.mode == "classwise"

    @property
    def rows(self) -> int:
        """The number of binary problems."""
        return self.columns if self.per_class else 1

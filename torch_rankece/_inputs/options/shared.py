"""The options that every metric and function shares."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypedDict, get_args

from ..._warnings import warn
from .arguments import check_choice, check_flag, check_integer, check_keywords

Task = Literal["binary", "multiclass", "multilabel"]
Mode = Literal["confidence", "classwise"]
Average = Literal["macro", "none"] | None
ClassDim = Literal[1, -1] | None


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
    class_dim: ClassDim
    next_token: bool


class StateOptions(SharedOptions, total=False):
    """The options of a metric class or the callback, which keep samples between batches."""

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
    class_dim: ClassDim = None
    next_token: bool = False

    def __post_init__(self) -> None:
        check_choice("task", self.task, get_args(Task))
        check_choice("mode", self.mode, get_args(Mode))
        check_choice("average", self.average, ("macro", "none", None))
        if self.average == "none":  # This spelling and num_classes=2 below are torchmetrics'.
            object.__setattr__(self, "average", None)
        if self.task == "binary" and self.num_classes == 2:
            object.__setattr__(self, "num_classes", None)
        if isinstance(self.class_dim, bool) or self.class_dim not in (None, 1, -1):
            raise ValueError(f"class_dim must be 1, -1 or None; got {self.class_dim!r}.")
        check_flag("next_token", self.next_token)
        check_flag("from_logits", self.from_logits)
        check_flag("validate_args", self.validate_args)
        if self.ignore_index is not None:
            check_integer("ignore_index", self.ignore_index, -(2**63), 2**63 - 1)
        if self.task == "multilabel" and self.num_classes is not None and self.num_labels is None:
            raise ValueError(
                f"task='multilabel' takes num_labels={self.num_classes!r} in place of num_classes."
            )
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

    @classmethod
    def of(
        cls,
        caller: str,
        given: Mapping[str, Any],
        declared: type = SharedOptions,
        shifts: bool = False,
    ) -> "Options":
        """Build the options from the keywords that `caller` got, and refuse any not `declared`.

        With class `shifts` a result has a value for each class in either mode, so `average=None`
        draws no warning.
        """
        check_keywords(caller, given, declared.__annotations__)
        options = cls(**{name: given[name] for name in given if name in cls.__annotations__})
        if options.average is None and options.top_class and not shifts:
            warn(
                "average=None has no effect in mode='confidence', which scores only the top class "
                "and gives one value. For a value for each class, pass mode='classwise' too."
            )
        return options

    @property
    def columns(self) -> int:
        """The number of classes or labels; 1 for a binary task."""
        return int(self.num_classes or self.num_labels or 1)

    @property
    def per_class(self) -> bool:
        """Whether each class or label is a binary problem of its own."""
        return self.task == "multilabel" or self.mode == "classwise"

    @property
    def top_class(self) -> bool:
        """Whether only a multiclass model's top answer is scored."""
        return self.task == "multiclass" and not self.per_class

    @property
    def unaveraged(self) -> bool:
        """Whether results have a value for each class or label."""
        return self.per_class and self.average is None

    @property
    def num_problems(self) -> int:
        """The number of binary problems."""
        return self.columns if self.per_class else 1

"""The options that every metric and function shares, with their checks and documentation."""

import inspect
import re
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, TypeVar, get_args

from .._warnings import warn

UNIT_NAMES = ("cluster", "sample_weight")
_MAX_RESAMPLES = 10_000_000


class UnknownKeywordError(TypeError, ValueError):
    """An unknown keyword, which is a TypeError in Python and a ValueError in torchmetrics."""


def where_taken(*names: str) -> str:
    """Return the sentences that say where `cluster`, `sample_weight` or both are taken."""
    subject = f"{' and '.join(names)} {'is' if len(names) == 1 else 'are'}"
    also = ""
    if "sample_weight" in names:
        also = " fit_temperature and TemperatureFit.update take sample_weight too."
    return (
        f"{subject} taken by robust_report, group_report, compare_calibration, "
        "calibration_summary, calibration_table, reliability_table, fit_calibration, "
        "plot_reliability and plot_groups; by the update of RobustReport and of "
        "GroupReport(robust=True); and with each batch by CalibrationCallback(robust=True) and "
        f"calibrate.{also}"
    )


def check_keywords(caller: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            advice = "".join(f" Did you mean {x!r}?" for x in get_close_matches(name, known, 1))
            if name in UNIT_NAMES:
                advice = f" {where_taken(name)}"
            raise UnknownKeywordError(f"{caller}() has no option {name!r}.{advice}")


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def check_integer(name: str, value: Any, low: int, high: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise ValueError(f"{name} must be an integer from {low:,} to {high:,}; got {value!r}.")


def check_confidence_level(value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"confidence_level must be between 0 and 1, such as 0.95; got {value!r}.")


def check_seed(seed: int) -> None:
    check_integer("seed", seed, 0, 2**63 - 1)


def check_resamples(n_resamples: int | None) -> None:
    if n_resamples is not None:
        check_integer("n_resamples", n_resamples, 1, _MAX_RESAMPLES)


Task = Literal["binary", "multiclass", "multilabel", "confidence"]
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
    """How predictions and labels become one or more binary problems.

    The task "confidence" differs from "binary" only in its words. So `task` becomes "binary" for
    it, and `is_confidence` is set.
    """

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
    is_confidence: bool = False

    def __post_init__(self) -> None:
        check_choice("task", self.task, get_args(Task))
        if self.task == "confidence":
            object.__setattr__(self, "task", "binary")
            object.__setattr__(self, "is_confidence", True)
        check_choice("mode", self.mode, get_args(Mode))
        check_choice("average", self.average, ("macro", "none", None))
        if self.average == "none":  # torchmetrics spells it so, and takes num_classes=2.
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
                    f"{name}={value!r} contradicts task={self.given_task!r}. "
                    f"Pass task={task!r}, or leave {name} out."
                )
        if self.mode == "classwise" and self.task != "multiclass":
            raise ValueError(
                f"mode='classwise' contradicts task={self.given_task!r}. "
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
    def given_task(self) -> Task:
        """The task as the user named it."""
        return "confidence" if self.is_confidence else self.task

    @property
    def of_answers(self) -> bool:
        """Whether a prediction is the confidence in an answer, which is then right or wrong."""
        return self.top_class or self.is_confidence

    @property
    def unaveraged(self) -> bool:
        """Whether results have a value for each class or label."""
        return self.per_class and self.average is None

    @property
    def num_problems(self) -> int:
        """The number of binary problems."""
        return self.columns if self.per_class else 1


Documented = TypeVar("Documented", bound=Callable[..., Any])

_DATA = {
    "preds": "Probabilities, or logits with `from_logits`, as a tensor, an array or a list. The "
    "shape is (N, ...) for a binary task, and (N, C, ...) for C classes or labels.",
    "target": "The true labels: 0 and 1, or class indices of shape (N, ...) for a multiclass task.",
}
_OPTIONS = {
    "task": '"binary" (the default), "multiclass", "multilabel", or "confidence" for the '
    "confidence in an answer against whether that answer was right.",
    "num_classes": 'The number of classes, which `task="multiclass"` needs.',
    "num_labels": 'The number of labels, which `task="multilabel"` needs.',
    "mode": 'For a multiclass task. "confidence" (the default) scores the top probability against '
    'whether the top class is right, and "classwise" scores each class against the rest.',
    "average": 'For a classwise or multilabel task. "macro" (the default) averages over the '
    "classes, and None gives a value for each.",
    "from_logits": "Whether the predictions are logits. It is False by default, and never guessed.",
    "ignore_index": "A label whose entries are left out, such as -100.",
    "validate_args": "Whether to check each batch's values at once, which is the default. If not, "
    "they are checked when the result is computed, and a GPU is not kept waiting.",
    "class_dim": "Where the classes or labels are: 1 or -1. None (the default) means 1, with a "
    "warning if -1 would fit too.",
    "next_token": "Whether to score position t against label t + 1, as for a causal language "
    "model. It is False by default.",
    "resolution": "A number of grid cells, such as 65536, that makes the state constant in size. "
    "By default every sample is kept.",
    "compute_on_cpu": "Whether to keep the state on the CPU. It is False by default.",
    "compute_with_cache": "Whether `compute` may reuse its last result, which is the default.",
    "dist_sync_fn": "A function that gathers a tensor from all ranks, in place of the default.",
    "dist_sync_on_step": "Whether `forward` combines the ranks too. It is False by default.",
    "distributed_available_fn": "A function that says whether there are ranks to combine.",
    "process_group": "The ranks to combine; by default all.",
    "sync_on_compute": "Whether `compute` combines the ranks, which is the default.",
}
# The entry for `**options` is the last in a docstring's "Args", and may have further lines.
_ENTRY = re.compile(r"^( +)(preds, target, )?\*\*options:.*\n(?:\1 +\S.*\n)*", re.MULTILINE)


def with_option_docs(item: Documented) -> Documented:
    """Replace a docstring's `**options` entry by one for each option in its `Unpack[...]`.

    An entry that says "without `name`" leaves that option out.
    """
    if not (item.__doc__ and (entry := _ENTRY.search(item.__doc__))):  # -OO drops docstrings.
        return item
    function = item.__init__ if inspect.isclass(item) else item
    (declared,) = get_args(function.__annotations__["options"])
    without = re.findall(r"without `(\w+)`", entry[0])

    def lines(docs: dict[str, str]) -> str:
        wrapper = textwrap.TextWrapper(96, entry[1], subsequent_indent=entry[1] + "    ")
        return "".join(wrapper.fill(f"{name}: {text}") + "\n" for name, text in docs.items())

    options = {name: _OPTIONS[name] for name in declared.__annotations__ if name not in without}
    doc = item.__doc__[: entry.start()] + lines(options) + item.__doc__[entry.end() :]
    item.__doc__ = doc.replace("Args:\n", "Args:\n" + lines(_DATA if entry[2] else {}), 1)
    return item

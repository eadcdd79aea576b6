"""The shared options' documentation, written once and shown by `help()` on every public name."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar, get_args

Documented = TypeVar("Documented", bound=Callable[..., Any])

_DATA = {
    "preds": "Probabilities, or logits with `from_logits`, as a tensor, an array or a list. The "
    "shape is (N, ...) for a binary task, and (N, C, ...) for C classes or labels.",
    "target": "The true labels: 0 and 1, or class indices of shape (N, ...) for a multiclass task.",
}
_OPTIONS = {
    "task": '"binary" (the default), "multiclass" or "multilabel".',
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
# This matches the entry for `**options`, the last in a docstring's "Args", with its further lines.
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

"""A caption gives the name and the figures of the binary problem that a diagram shows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from .._inputs.options.names import Name
from .._measures.evaluation import Evaluation
from .._measures.multiscale_ece import MULTISCALE_KEYS
from .._summary.numbers import at_least, at_most
from .._summary.numbers import size as size_in_points
from ._text import label


class Caption(NamedTuple):
    name: str  # This names the class in the title. It is empty if there is only one problem.
    statistics: dict[str, float]

    @classmethod
    def of(cls, evaluation: Evaluation, class_names: Sequence[Name] | None) -> "Caption":
        assert evaluation.problem is not None
        (row, _, is_worst), options, name = evaluation.problem, evaluation.options, ""
        if options.per_class:
            kind = "label" if options.task == "multilabel" else "class"
            name = f"{kind} {label(class_names[row]) if class_names else row}"
            if is_worst and options.num_problems > 1:
                name += f" (smallest p of {options.num_problems:,})"
        values = evaluation.results.values
        own = torch.stack([x[row] for x in values.values()]).tolist()
        return cls(name, dict(zip(values, own, strict=True)))

    @property
    def n(self) -> int:
        return int(self.statistics["n"])

    def text(self, name: str | None, narrow: bool) -> str:
        """Return a model's entry in the legend: its error in points, its p-value and its n.

        The p-value tests for an error of any kind. It is not rankECE's own, which can be far
        larger, so rankECE is not shown beside it. A `narrow` entry has a line for the name.
        """
        x = self.statistics
        value, low, high = (100 * math.sqrt(max(x[key], 0)) for key in MULTISCALE_KEYS)
        size = "too few units for a size"
        if low == 0:
            size = f"up to {at_most(min(high, 100))} points off"
        elif not math.isnan(value + high):
            size = (
                f"{size_in_points(value)} points off ({at_least(low)} to {at_most(min(high, 100))})"
            )
        log10 = x["log_p"] / math.log(10)
        pvalue = f"1e{log10:.0f}" if log10 <= -300 else f"{10**log10:.2g}"
        start = "" if name is None else label(name) + (":\n" if narrow else ": ")
        return f"{start}{size}\np = {pvalue}, n = {self.n:,}"

"""The name and the figures of the one binary problem that a diagram shows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch

from .._inputs.options.names import Name
from .._measures.evaluation import Evaluation
from ._text import label


class Caption(NamedTuple):
    name: str  # of the class, for the title
    statistics: dict[str, float]

    @classmethod
    def of(cls, evaluation: Evaluation, class_names: Sequence[Name] | None) -> "Caption":
        assert evaluation.problem is not None
        (row, _, is_worst), options, name = evaluation.problem, evaluation.options, ""
        if options.per_class:
            kind = "label" if options.task == "multilabel" else "class"
            name = f", {kind} {label(class_names[row]) if class_names else row}"
            if is_worst and options.num_problems > 1:
                name += f" (smallest p of {options.num_problems:,})"
        values = evaluation.results.values
        own = torch.stack([x[row] for x in values.values()]).tolist()
        return cls(name, dict(zip(values, own, strict=True)))

    @property
    def n(self) -> int:
        return int(self.statistics["n"])

    def text(self) -> str:
        x = self.statistics
        value, low, high = (max(x[f"multiscale_ece{end}"], 0) for end in ("", "_low", "_high"))
        lines = [f"Multiscale {value:.3g} ({low:.2g} to {high:.2g})", f"Binned: L1 {x['ece']:.3g}"]
        if "rank_ece" in x:
            value, low, high = (x[f"rank_ece{end}"] for end in ("", "_low", "_high"))
            lines[1] = f"rankECE {value:.3g} ({low:.2g} to {high:.2g})"
            lines.append(f"Binned: squared {x['binned_ece']:.3g}, L1 {x['ece']:.3g}")
        log10 = x["log_p"] / math.log(10)
        pvalue = f"1e{log10:.0f}" if log10 <= -300 else f"{10**log10:.2g}"
        return "\n".join([*lines, f"p = {pvalue}, n = {self.n:,}"])

"""The study of the report for groups, and of the summary's verdicts."""

import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from benchmarks.markdown_table import Table
from benchmarks.studies.scenarios import Array
from torch_rankece.functional import calibration_summary, group_report

TASKS: dict[str, dict[str, Any]] = {
    "Binary": {},
    "Binary, robust": {"robust": True},
    "Top class": {"task": "multiclass", "num_classes": 5},
    "Classwise": {"task": "multiclass", "num_classes": 5, "mode": "classwise"},
    "Multilabel": {"task": "multilabel", "num_labels": 5},
}
# The samples, and the factor and the shift that turn the true logits into the model's.
MODELS = {
    "Calibrated": (4000, 1, 0),
    "Overconfident": (4000, 1.5, 0),
    "Underconfident": (4000, 0.65, 0),
    "Shifted up": (4000, 1, 0.6),
    "Shifted down": (4000, 1, -0.6),
    "Tiny": (25, 1, 0),
}


def draw(task: str, model: str, rng: np.random.Generator) -> tuple[Array, Array]:
    """The model's logits and the labels. A multiclass model has only its first class shifted."""
    (n, factor, shift), kind = MODELS[model], TASKS[task].get("task")
    true = 2 * rng.normal(size=(n, 5) if kind else n)
    if kind == "multiclass":
        y = (softmax(true, axis=1).cumsum(1)[:, :-1] < rng.random((n, 1))).sum(1)
        return factor * true + shift * np.eye(5)[0], y
    return factor * true + shift, rng.random(true.shape) < expit(true)


def is_right(task: str, model: str, text: str) -> bool:
    """Whether the summary's verdict and direction are those of the model."""
    if model in ("Calibrated", "Tiny"):
        return text.startswith("No error" if model == "Calibrated" else "There is too little")
    way = {"Shifted up": "too high", "Shifted down": "too low"}.get(model, model.lower())
    if task == "Classwise" and model.startswith("Shifted"):
        return f"Classes: class 0 is predicted too {'often' if 'high' in way else 'seldom'}" in text
    return text.startswith("An error was found:") and f"\nDirection: {way}." in text


def cases() -> Iterator[tuple[str, str]]:
    """A shift of one class has no direction that the top class would show."""
    return ((t, m) for t in TASKS for m in MODELS if not (t == "Top class" and "Shifted" in m))


def share_right(task: str, model: str, repeats: int, seed: int = 0) -> float:
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Too few independent units")
        texts = (
            calibration_summary(*draw(task, model, rng), from_logits=True, **TASKS[task])
            for _ in range(repeats)
        )
        return Counter(is_right(task, model, text) for text in texts)[True] / repeats


def false_alarms(z: Array, groups: Array, repeats: int, seed: int = 0) -> tuple[float, float]:
    """How often some group's own p-value is below 0.05 on calibrated labels, and `group_pvalue`."""
    rng, alarms = np.random.default_rng(seed), []
    for _ in range(repeats):
        report = group_report(z, rng.random(len(z)) < z, groups)
        least = min(x for key, x in report.items() if key.startswith("pvalue_group_"))
        alarms.append([least < 0.05, report["group_pvalue"] < 0.05])
    return tuple(np.mean(alarms, axis=0))


def group_tables(repeats: int, seed: int) -> Iterator[Table]:
    rng = np.random.default_rng(seed)
    designs = {
        "16 groups of 180": np.full(16, 180),
        "200 groups of 2 to 2,000": np.geomspace(2, 2000, 200).astype(int),
    }

    def row(name: str) -> list[str]:
        groups = np.repeat(np.arange(len(designs[name])), designs[name])
        found = false_alarms(expit(2 * rng.normal(size=len(groups))), groups, repeats, seed)
        return [name, *(f"{x:.1%}" for x in found)]

    yield "False alarms at 0.05", ["Groups", "Unadjusted", "`group_pvalue`"], map(row, designs)
    shares = {case: f"{share_right(*case, repeats, seed):.0%}" for case in cases()}
    rows = ([task, *(shares.get((task, model), "") for model in MODELS)] for task in TASKS)
    yield "Summaries with the right verdict and direction", ["Task", *MODELS], rows

"""The table of several models on the same samples, with intervals and paired tests."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from scipy.special import stdtr
from torch import Tensor
from typing_extensions import Unpack

from .._budgets import chunk_values
from .._inputs.batch import Batch
from .._inputs.conversion import Values, has_float64
from .._inputs.options import Options, SharedOptions, with_option_docs
from .._inputs.shapes import is_robust
from .._stats.binned_ece import Bins, l1_interval
from .._stats.comparison import Comparison, compare, paired_batches
from .._stats.robust import effective_number
from .._warnings import Warned
from .evaluation import Report
from .group_report import report_type
from .reliability import Table

_ENDS = ("", "_low", "_high")
_KEYS = ["n", "ece", "pvalue", *(x + end for x in ("multiscale_ece", "rank_ece") for end in _ENDS)]


class Scores(NamedTuple):
    """Each field has a row for each entry, and a column for each label of a multilabel task."""

    weight: Tensor  # at most 1, and 0 for an entry that is ignored
    right: Tensor
    log_loss: Tensor
    brier: Tensor

    @classmethod
    def of(cls, options: Options, batch: Batch) -> "Scores":
        device = batch.preds.device if has_float64(batch.preds.device) else torch.device("cpu")
        scores = torch.ones(4, *batch.target.shape, dtype=torch.float64, device=device)
        if batch.weight is not None and batch.weight.numel():
            scores[0] = (batch.weight / batch.weight.max()).to(device)
        start = 0
        for chunk in batch.chunks(chunk_values(batch.preds)):
            found = _scores(options, chunk.preds.to(device), chunk.target.to(device))
            scores[1:, start : start + len(chunk.target)] = found
            start += len(chunk.target)
        if (ignored := batch.ignored(options)) is not None:
            scores.masked_fill_(ignored.to(device), 0)
        return cls._make(scores if scores.ndim == 3 else scores[..., None])


def _scores(options: Options, preds: Tensor, target: Tensor) -> Tensor:
    """Return whether each answer is right, and its log loss and Brier score.

    As in scikit-learn, a probability is clipped at its precision, and the Brier score of two
    classes is halved.
    """
    p = preds.double()
    if p.ndim == target.ndim:
        p = torch.stack([torch.zeros_like(p) if options.from_logits else 1 - p, p], -1)
    p = p.clamp(max=torch.finfo(p.dtype).max).softmax(-1) if options.from_logits else p.clamp(0, 1)
    eps, classes = torch.finfo((p if options.from_logits else preds).dtype).eps, p.shape[-1]
    y = target.long().clamp(0, classes - 1)
    own = p.gather(-1, y[..., None])[..., 0]
    right = y == (1 if options.is_confidence else p.argmax(-1))
    brier = (p.square().sum(-1) - 2 * own + 1) / (2 if classes == 2 else 1)
    return torch.stack([right.double(), -own.clamp(eps, 1 - eps).log(), brier])


def _paired_pvalue(a: Scores, b: Scores, batch: Batch) -> float:
    """Return the p-value of Student's paired test of the log loss, over clusters or else rows."""
    weight = a.weight.minimum(b.weight)
    sums = torch.stack([weight, weight * (a.log_loss - b.log_loss)]).sum(2)
    unit = torch.arange(len(weight), device=weight.device) // max(batch.entries_per_row, 1)
    if batch.cluster is not None:
        unit = batch.cluster.to(weight.device).unique(return_inverse=True)[1]
    size, gain = torch.zeros_like(sums).index_add_(1, unit, sums)
    units, total = effective_number(size), gain.sum()
    deviation = (gain - size * total / size.sum()).norm() * (units / (units - 1)).sqrt()
    score = (total.abs() / deviation).where(total != 0, 0)
    return float(2 * stdtr(float(units) - 1, -float(score)))


def _with_labels(models: Any, target: Any) -> dict[str, tuple[Any, Any]]:
    """Return each model's predictions and labels, under the name that an error gives them."""
    if not isinstance(models, Mapping) or not models:
        raise ValueError(
            "models must map at least one name to its predictions, as in {'before': preds}; got "
            f"{'none' if isinstance(models, Mapping) else 'a ' + type(models).__name__}."
        )
    targets = target if isinstance(target, Mapping) else dict.fromkeys(models, target)
    if missing := [name for name in models if name not in targets]:
        raise ValueError(f"target is a mapping, but has no labels for the models {missing}.")
    return {f"models[{name!r}]": (preds, targets[name]) for name, preds in models.items()}


@with_option_docs
def calibration_table(
    models: Mapping[str, Values],
    target: Values | Mapping[str, Values],
    *,
    n_bins: Bins = 15,
    confidence_level: float = 0.95,
    robust: bool = False,
    cluster: Values | None = None,
    sample_weight: Values | None = None,
    **options: Unpack[SharedOptions],
) -> Table:
    """Compare models on the same samples, in a table that pandas, `csv` and `json` take as it is.

    The paired p-values say whether these trained models differ. They say nothing of two training
    methods, whose results also vary with the seed. See docs/methods/publishing.md for the interval
    of the ECE, which is this package's own.

    Args:
        models: Each model's predictions, by its name. The others are tested against the first.
        target: The labels; or each model's own, by its name, as for `task="confidence"`.
        n_bins: The bins of `ece`.
        confidence_level: The level of the intervals.
        robust: Use `robust_report`, for pixels, tokens and repeated subjects. The table then has no
            `rank_ece`, and no interval for `ece`.
        cluster: An id for each row or entry, for those that depend on one another. It implies
            `robust`.
        sample_weight: A weight for each row or entry. Only ratios matter. It implies `robust`.
        **options: See `torch_rankece.functional`.

    Returns:
        A dict for each model, with its name as `model` and otherwise floats. `n`, `accuracy`,
        `log_loss` and `brier`, or `multiclass_brier` over all classes, are as in scikit-learn; a
        multilabel task's are means over all its labels. `ece`, `rms_ece` and `rank_ece`, each with
        `_low` and `_high`, and `pvalue` are the report's. `log_loss_pvalue`, from a t-test over
        rows or clusters, and `rms_ece_pvalue`, from `compare_calibration`, are two-sided and
        paired with the first model, whose own are NaN.

    Example:
        >>> rows = calibration_table({"before": [0.9] * 1000, "after": [0.6] * 1000}, [1, 0] * 500)
        >>> [(row["model"], round(row["ece"], 2), row["log_loss_pvalue"] < 0.05) for row in rows]
        [('before', 0.4, False), ('after', 0.1, True)]
    """
    shared = Options.of("calibration_table", options)
    if shared.unaveraged:
        raise ValueError("A table has one row for each model, so leave average=None out.")
    robust = is_robust(robust, cluster, sample_weight)
    more = None if robust else lambda tally, _: l1_interval(tally, report.rule, report.level)
    report: Report = report_type(robust)(n_bins, confidence_level, _KEYS, more)
    rows: Table = []
    with Warned().active():  # What holds for all the models is said once.
        given = paired_batches(shared, _with_labels(models, target), cluster, sample_weight)
        batches = [batch.flat() for batch in given]
        first, baseline = batches[0], Scores.of(shared, batches[0])
        for name, batch in zip(models, batches, strict=True):
            scores = baseline if batch is first else Scores.of(shared, batch)
            row = _figures(report, shared, batch, scores)
            row["log_loss_pvalue"] = row["rms_ece_pvalue"] = math.nan
            if batch is not first:
                row["log_loss_pvalue"] = _paired_pvalue(baseline, scores, first)
                paired = Comparison(*compare(shared, (first, batch), report.level, robust))
                row["rms_ece_pvalue"] = float(paired.pvalue)
            rows.append({"model": str(name)} | row)
    return rows


def _figures(report: Report, options: Options, batch: Batch, scores: Scores) -> dict[str, float]:
    evaluation = report.evaluate(report.samples_of(options, batch))
    found = evaluation.values()
    brier = "multiclass_brier" if options.task == "multiclass" else "brier"
    row = {"n": found["n"]}
    for key, score in zip(("accuracy", "log_loss", brier), scores[1:], strict=True):
        row[key] = (scores.weight * score).sum() / scores.weight.sum()
    row["ece"] = found["ece"]
    for key in ("ece_low", "ece_high") if "ece_low" in evaluation.results.values else ():
        row[key] = evaluation.results.mean(key).clamp(0, 1)
    row |= {f"rms_ece{end}": found[f"multiscale_ece{end}"].sqrt().clamp(max=1) for end in _ENDS}
    row |= {key: x for key, x in found.items() if key.startswith(("rank_ece", "pvalue"))}
    return {key: float(x) for key, x in row.items()}

"""Try Platt's fit on what a report keeps, pooled into narrow cells, and count the rare outcomes."""

from typing import NamedTuple

import torch
from scipy.special import expit
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from ..._tally.fold_sums import FoldSums
from ..._tally.tally import Tally
from ..._tally.window import Window
from ..estimates.binned_ece import bin_sums
from . import platt

# Cells a quarter of a logit wide, as far as float32 tells a probability from 1. One edge is at 1/2.
_SATURATED = 16.5
_LAST_CELL = 10.0  # the logit at which the outermost cells of the robust report begin
_EDGES = (0.0, *(float(expit(step / 4)) for step in range(-66, 67)), 1.0)


class BinaryTrial(NamedTuple):
    """A value for each problem. The first seven are means over the entries."""

    log_loss: Tensor
    gain: Tensor  # in log loss, by the fit
    moved: Tensor  # the square of what the fit does to a probability
    expected: Tensor  # positives
    seen: Tensor
    expected_mistakes: Tensor  # labels on the less likely side of 1/2
    mistakes: Tensor
    shift: Tensor
    score: Tensor  # Rao's statistic for the fit's two parameters
    gain_inflation: Tensor  # by how many times dependence and weights raise the gain's variance
    count_inflation: Tensor  # and that of the counts
    understated: Tensor  # 1 if the loss of some wrong prediction is too large for the cells
    impossible: Tensor  # 1 if some label was given the probability 0, which the losses leave out
    weighted: Tensor


class _Cells(NamedTuple):
    """The first three are (problems, 2, cells), for the labels 0 and 1."""

    logit: Tensor
    deviation: Tensor  # without which the two labels of a single cell would look separable
    weight: Tensor  # adds up to the number of entries
    prediction: Tensor  # Σ w z, (problems, cells)
    certain: Tensor  # like `weight`, of the predictions of exactly 0 or 1


def binary_trial(source: Tally | FoldSums, from_logits: bool) -> BinaryTrial:
    cells = _of_tally(source) if isinstance(source, Tally) else _of_folds(source)
    x, w = cells.logit, cells.weight
    n, total = w.sum((1, 2)), w.sum(1)
    fitted = (w - cells.certain).clamp(min=0)  # no fit moves the others, unless they were rounded
    points = platt.two_points(x, cells.deviation, fitted)
    fit = platt.of_points(*points, (w - cells.certain * _is_wrong(x)).sum(2))
    scaled = x / fit.temperature[:, None, None] + fit.shift[:, None, None]
    above = cells.prediction > total / 2
    last = _SATURATED if isinstance(source, Tally) else _LAST_CELL
    ones, surely_wrong = torch.ones_like(n), (x.abs() > last) * _is_wrong(x)
    impossible = 0 * w if from_logits else cells.certain  # a finite logit may have been rounded
    trial = BinaryTrial(
        log_loss=fit.loss / n,
        gain=(fit.loss - fit.scaled_loss) / n,
        moved=(fitted * (scaled.sigmoid() - x.sigmoid()) ** 2).sum((1, 2)) / n,
        expected=cells.prediction.sum(1) / n,
        seen=w[:, 1].sum(1) / n,
        expected_mistakes=torch.where(above, total - cells.prediction, cells.prediction).sum(1) / n,
        mistakes=torch.where(above, w[:, 0], w[:, 1]).sum(1) / n,
        shift=fit.shift,
        score=_score(*points),
        gain_inflation=ones,
        count_inflation=ones,
        understated=(((w - impossible) * surely_wrong).sum((1, 2)) > 0.5).double(),
        impossible=((impossible * surely_wrong).sum((1, 2)) > 0).double(),
        weighted=0 * ones,
    )
    return trial if isinstance(source, Tally) else _over_folds(trial, source, x[0], scaled[0])


def inflation(gains: Tensor) -> Tensor:
    """From each unit's gain in log loss. For independent entries, Σ gain² is about 2 Σ gain."""
    return ((gains**2).sum() / (2 * gains.sum())).nan_to_num(1, 1).clamp(min=1)


def _score(x: Tensor, w: Tensor) -> Tensor:
    """(Σ r)² / Σ v + (Σ x r)² / Σ x² v, with x centred so that the two terms are uncorrelated."""
    r = w * torch.stack([-x[:, 0].sigmoid(), (-x[:, 1]).sigmoid()], dim=1)
    v = w * x.sigmoid() * (-x).sigmoid()
    x = x - (v * x).sum((1, 2), keepdim=True) / v.sum((1, 2), keepdim=True)
    terms = ((u * r).sum((1, 2)) ** 2 / (u**2 * v).sum((1, 2)) for u in (torch.ones_like(x), x))
    return torch.stack(list(terms)).nan_to_num(0, 0).sum(0)


def _is_wrong(x: Tensor) -> Tensor:
    return torch.stack([x[:, 0] > 0, x[:, 1] < 0], dim=1)


def _logit(z: Tensor) -> Tensor:
    return z.logit().nan_to_num(0, _SATURATED + 1, -_SATURATED - 1)


def _parts(window: Window) -> list[Tensor]:
    z, positives = window.value, window.positives
    x, negatives = _logit(z), window.count - positives
    is_certain = window.variance == 0
    counts = negatives, positives
    x = x.masked_fill(is_certain, 0)
    sums = (count * part for part in (x, x**2, is_certain) for count in counts)
    return [*counts, *sums, window.count * z]


def _of_tally(tally: Tally) -> _Cells:
    sums = bin_sums(tally, _EDGES, parts=_parts).transpose(0, 1)
    weight, logits, squares, certain, prediction = sums.split(2, dim=1)
    # A cell that holds only certainties keeps its side, which tells the wrong ones.
    side = torch.linspace(-1, 1, sums.shape[2], dtype=sums.dtype, device=sums.device).sign()
    x = (logits / (weight - certain)).where(weight > certain, side * (_SATURATED + 1))
    variance = (squares / (weight - certain) - x**2).where(weight > certain, 0)
    return _Cells(x, platt.deviation(x, variance), weight, prediction[:, 0], certain)


def _of_folds(folds: FoldSums) -> _Cells:
    z, n = folds.value, folds.entries.sum()
    weight = _by_label(folds).sum(1).clamp(min=0) * n
    weight = weight * (weight > 1e-9)  # what rounding leaves of a label that is absent
    certain = weight * (z * (1 - z) == 0)
    parts = _logit(z).expand_as(weight), 0 * weight, weight, folds.prediction * n, certain
    return _Cells._make(pad(x, (0, 1))[None] for x in parts)  # never empty


def _by_label(folds: FoldSums) -> Tensor:
    """The weight of each label, as (2, folds, cells)."""
    positives = folds.residual + folds.weight * folds.value
    return torch.stack([folds.weight - positives, positives])


def _over_folds(trial: BinaryTrial, folds: FoldSums, x: Tensor, scaled: Tensor) -> BinaryTrial:
    n, sign = folds.entries.sum(), torch.arange(-1, 2, 2, device=x.device)[:, None]
    gain = (logsigmoid(sign * scaled) - logsigmoid(sign * x))[:, :-1] * (folds.variance > 0)
    error = folds.residual.sum(1) - folds.weight.sum(1) * folds.residual.sum()
    seen = (error**2).sum() * n / folds.square.sum()
    return trial._replace(
        gain_inflation=inflation(n * (_by_label(folds) * gain[:, None]).sum((0, 2)))[None],
        count_inflation=seen.nan_to_num(1, 1).clamp(min=1)[None],
        weighted=folds.is_weighted.double()[None],
    )

"""Count outcomes in the sums that a report keeps, and estimate from them what a fit would gain."""

from typing import NamedTuple

import torch
from scipy.special import expit
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from .._inputs.options import Options
from .._scaler import platt
from .._state.buckets import BucketSums
from .._state.tally import Tally, Window
from .._stats.binned_ece import bin_sums
from .._stats.measure import Statistics

# Cells are a quarter of a logit wide, as far as float32 tells a probability from 1.
_SATURATED = 16.5
_EDGES = (0.0, *(float(expit(step / 4)) for step in range(-66, 67)), 1.0)
_LAST_CELL = 10.0  # The outermost cells of the robust report begin at this logit.


class _Cells(NamedTuple):
    """Sums by cell, of the shape (problems, 2, cells) for the two labels, except `prediction`."""

    logit: Tensor
    deviation: Tensor  # Without it, the two labels of a single cell would look separable.
    weight: Tensor  # It adds up to the number of entries.
    prediction: Tensor  # This is Σ w z of each cell.
    certain: Tensor  # This is the weight of the predictions of exactly 0 or 1.


def of_sums(source: Tally | BucketSums, options: Options) -> Statistics:
    """Return each problem's outcomes and, unless it is multiclass, its gain. Most are means."""
    cells = _of_tally(source) if isinstance(source, Tally) else _of_buckets(source)
    w, total = cells.weight, cells.weight.sum(1)
    n, above = total.sum(1), cells.prediction > total / 2
    expected_mistakes = torch.where(above, total - cells.prediction, cells.prediction)
    found = {
        "expected": cells.prediction.sum(1) / n,
        "seen": w[:, 1].sum(1) / n,
        "expected_mistakes": expected_mistakes.sum(1) / n,
        "mistakes": torch.where(above, w[:, 0], w[:, 1]).sum(1) / n,
        "count_inflation": torch.ones_like(n),
        "weighted": torch.zeros_like(n),
    }
    if isinstance(source, BucketSums):
        error = source.residual.sum(1) - source.weight.sum(1) * source.residual.sum()
        inflation = (error**2).sum() * n / source.square.sum()
        found["count_inflation"] = inflation.nan_to_num(1, 1).clamp(min=1)
        found["weighted"] = source.is_weighted.double()[None]
    return found if options.task == "multiclass" else found | _gain(source, cells, options)


def _gain(source: Tally | BucketSums, cells: _Cells, options: Options) -> Statistics:
    """Fit a temperature and a shift to the cells, leaving out the predictions of exactly 0 or 1."""
    x, w, n = cells.logit, cells.weight, cells.weight.sum((1, 2))
    is_wrong = torch.stack([x[:, 0] > 0, x[:, 1] < 0], dim=1)
    points = platt.two_points(x, cells.deviation, (w - cells.certain).clamp(min=0))
    fit = platt.of_points(*points, (w - cells.certain * is_wrong).sum(2))
    inflation, last = torch.ones_like(n), _SATURATED
    if isinstance(source, BucketSums):  # For independent entries, Σ gain² is about 2 Σ gain.
        sign = torch.arange(-1, 2, 2, device=x.device)[:, None]
        scaled = x[0] / fit.temperature + fit.shift
        gain = (logsigmoid(sign * scaled) - logsigmoid(sign * x[0]))[:, :-1] * (source.variance > 0)
        gains = n * (_by_label(source) * gain[:, None]).sum((0, 2))
        inflation = ((gains**2).sum() / (2 * gains.sum())).nan_to_num(1, 1).clamp(min=1)[None]
        last = _LAST_CELL
    impossible = (cells.certain * is_wrong).sum((1, 2)) > 0
    return {
        "log_loss": fit.loss / n,
        "gain": (fit.loss - fit.scaled_loss) / n,
        "gain_inflation": inflation,
        # The loss of a wrong prediction in an outermost cell is more than the cell can tell.
        "understated": ((w * is_wrong * (x.abs() > last)).sum((1, 2)) > 0.5).double(),
        "infinite": impossible.double() * (not options.from_logits),
    }


def _logit(z: Tensor) -> Tensor:
    return z.logit().nan_to_num(0, _SATURATED + 1, -_SATURATED - 1)


def _parts(window: Window) -> list[Tensor]:
    counts, is_certain = (window.count - window.positives, window.positives), window.variance == 0
    x = _logit(window.value).masked_fill(is_certain, 0)
    sums = (count * part for part in (x, x**2, is_certain) for count in counts)
    return [*counts, *sums, window.count * window.value]


def _of_tally(tally: Tally) -> _Cells:
    sums = bin_sums(tally, _EDGES, parts=_parts).transpose(0, 1)
    weight, logits, squares, certain, prediction = sums.split(2, dim=1)
    # A cell that holds only certainties keeps its side, which tells the wrong ones.
    side = torch.linspace(-1, 1, sums.shape[2], dtype=sums.dtype, device=sums.device).sign()
    x = (logits / (weight - certain)).where(weight > certain, side * (_SATURATED + 1))
    variance = (squares / (weight - certain) - x**2).where(weight > certain, 0)
    return _Cells(x, platt.deviation(x, variance), weight, prediction[:, 0], certain)


def _of_buckets(buckets: BucketSums) -> _Cells:
    z, n = buckets.value, buckets.entries.sum()
    weight = _by_label(buckets).sum(1).clamp(min=0) * n
    weight = weight * (weight > 1e-9)  # Rounding leaves a little of a label that is absent.
    certain = weight * (z * (1 - z) == 0)
    parts = _logit(z).expand_as(weight), 0 * weight, weight, buckets.prediction * n, certain
    return _Cells._make(pad(x, (0, 1))[None] for x in parts)  # The padding keeps a cell if none is.


def _by_label(buckets: BucketSums) -> Tensor:
    """Return the weight of each label, with the shape (2, buckets, cells)."""
    positives = buckets.residual + buckets.weight * buckets.value
    return torch.stack([buckets.weight - positives, positives])

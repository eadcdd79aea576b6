"""Test calibration by a studentised bootstrap over folds.

Each part is a set of scores, such as the indicators of blocks. With X a fold's sum of w r · score
and t = Σ X / √Σ X², its statistic is the sum of t² over those scores. Random signs would not do in
place of the bootstrap, since X is skewed.

The skew gives t one long tail, which alone sets the critical value of t². Overconfidence lies in
the other, so the bias and the temperature also get an equal-tailed test of t, and the smaller
p-value counts. That stays within the level because the correction of the variance makes the long
tail conservative.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from itertools import islice

import torch
from torch import Tensor
from torch.special import log_ndtr

from ..._tally.fold_sums import FoldSums
from .. import resampling
from ..hypothesis_tests.components import LINEAR, simes, temperature_score
from ..hypothesis_tests.tails import log_pearson_tail

_DRAWS, _TAIL = 1999, 40  # The largest 2% of the draws are enough to fit a tail to.
# The short tail of t may be shorter than the normal one by at most this factor. Folds that are
# nearly all alike give draws that say nothing of either tail.
_SHORTER = 1.5


def log_pvalue(folds: FoldSums, scales: Iterable[Tensor]) -> Tensor:
    """Return the log p-value, giving a third of the level each to bias, temperature and scales."""
    z = folds.value[:, None]
    parts = [torch.ones_like(z), temperature_score(z), *islice(scales, 3)]
    scores = torch.cat(parts, dim=1)
    x = folds.residual @ scores
    # With fewer unlikely labels than predicted, Σ X² is too small. Rao and Scott's correction
    # scales it up.
    predicted, seen = folds.variance @ scores**2, folds.square @ scores**2
    variance_ratio = (predicted / seen).nan_to_num(1, 1).clamp(min=1)
    t = (x.sum(0) / ((x**2).sum(0) * variance_ratio).sqrt()).nan_to_num(0)
    counts, centred = _resampled(len(x)).to(z.device, non_blocking=True), x - x.mean(0)
    sums, squares = (counts @ torch.cat([centred, centred**2], dim=1)).chunk(2, dim=1)
    drawn = (sums / squares.sqrt()).nan_to_num(0, 0, 0)

    in_part = torch.block_diag(*(x.new_ones(part.shape[1], 1) for part in parts))
    log_p = _squared_test(t**2 @ in_part, drawn**2 @ in_part, in_part.sum(0))
    signed = _signed_test(t[:LINEAR], drawn[:, :LINEAR], variance_ratio[:LINEAR])
    log_p[:LINEAR] = log_p[:LINEAR].minimum(signed)
    weight = torch.full_like(log_p, 1 / 3)
    weight[LINEAR:] /= len(parts) - LINEAR
    return simes(log_p[None], weight[None])


def _squared_test(observed: Tensor, drawn: Tensor, terms: Tensor) -> Tensor:
    """Return the log p-value of each part's Σ t², but no less than the chi-square law gives."""
    chi_square = log_pearson_tail(observed - terms, 2 * terms, 8 * terms)
    return _log_tail(drawn, observed).maximum(chi_square)


def _signed_test(t: Tensor, drawn: Tensor, variance_ratio: Tensor) -> Tensor:
    """Return the log of twice the tail probability on the side of t.

    Where unlikely labels are missing, so is the skew that they bring, and no short tail is trusted.
    """
    shorter = (_SHORTER / variance_ratio.sqrt()).clamp(min=1)
    normal = log_ndtr(-shorter * t.abs())
    return math.log(2) + _log_tail(t.sign() * drawn, t.abs()).maximum(normal)


def _log_tail(drawn: Tensor, observed: Tensor) -> Tensor:
    """Return the log share of draws as large, with an exponential tail fitted to the top few."""
    top = drawn.topk(_TAIL + 1, dim=0).values
    counted = (((drawn >= observed).sum(0).double() + 1) / (_DRAWS + 1)).log()
    scale = (top[:-1] - top[-1]).mean(0)
    fitted = math.log((_TAIL + 1) / (_DRAWS + 1)) - (observed - top[-1]) / scale
    return torch.where(observed > top[-1], fitted, counted)


@lru_cache(maxsize=1)
def _resampled(folds: int) -> Tensor:
    """Return each fold's count in each resample, drawn on the CPU so that all devices agree."""
    cpu = torch.device("cpu")
    drawn = torch.randint(
        folds, (_DRAWS, folds), generator=resampling.generator(0, cpu), device=cpu
    )
    counts = torch.zeros(drawn.shape, dtype=torch.float64, device=cpu)
    return counts.scatter_add_(1, drawn, counts.new_ones(1, 1).expand_as(counts))

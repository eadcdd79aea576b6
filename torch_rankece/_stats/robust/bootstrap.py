"""The robust test: a studentised bootstrap over folds.

Each part is a set of scores, such as the indicators of blocks. With X a fold's sum of w r · score,
its statistic is the sum over those scores of (Σ X)² / Σ X². Random signs would not do in place of
the bootstrap, since X is skewed.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

from ..._tally.fold_sums import FoldSums
from .. import resampling
from ..hypothesis_tests.components import simes, temperature_score
from ..hypothesis_tests.tails import log_pearson_tail

_DRAWS, _TAIL = 1999, 40


def log_pvalue(folds: FoldSums, scales: list[Tensor]) -> Tensor:
    """Bias, temperature and the scales get a third of the error rate each."""
    z = folds.value[:, None]
    parts = [torch.ones_like(z), temperature_score(z), *scales[:3]]
    counts = _resampled(len(folds.weight)).to(z.device, non_blocking=True)
    log_p = torch.stack([_test(folds, scores, counts) for scores in parts])
    weight = torch.full_like(log_p, 1 / 3)
    weight[2:] /= len(parts) - 2
    return simes(log_p[None], weight[None])


def _test(folds: FoldSums, scores: Tensor, counts: Tensor) -> Tensor:
    x = folds.residual @ scores
    # With fewer unlikely labels than predicted, Σ X² is too small. Rao and Scott's correction
    # scales it up.
    predicted, seen = folds.variance @ scores**2, folds.square @ scores**2
    variance = (x**2).sum(0) * (predicted / seen).nan_to_num(1, 1).clamp(min=1)
    observed = (x.sum(0) ** 2 / variance).nan_to_num(0).sum()
    centred = x - x.mean(0)
    drawn = ((counts @ centred) ** 2 / (counts @ centred**2)).nan_to_num(0).sum(1)
    terms = observed.new_full((), scores.shape[1])
    chi_square = log_pearson_tail(observed - terms, 2 * terms, 8 * terms)
    return _log_tail(drawn, observed).maximum(chi_square)


def _log_tail(drawn: Tensor, observed: Tensor) -> Tensor:
    """The share of draws as large; beyond the largest few, the exponential tail that fits those."""
    top = drawn.topk(_TAIL + 1).values
    counted = resampling.log_pvalue((drawn >= observed).sum(), _DRAWS)[0]
    fitted = (
        math.log((_TAIL + 1) / (_DRAWS + 1)) - (observed - top[-1]) / (top[:-1] - top[-1]).mean()
    )
    return torch.where(observed > top[-1], fitted, counted)


@lru_cache(maxsize=1)
def _resampled(folds: int) -> Tensor:
    """How often each fold is drawn. The CPU's generator gives every device the same p-value."""
    cpu = torch.device("cpu")
    drawn = torch.randint(
        folds, (_DRAWS, folds), generator=resampling.generator(0, cpu), device=cpu
    )
    counts = torch.zeros(drawn.shape, dtype=torch.float64, device=cpu)
    return counts.scatter_add_(1, drawn, counts.new_ones(1, 1).expand_as(counts))

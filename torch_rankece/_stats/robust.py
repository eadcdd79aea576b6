"""The multiscale estimate and a test of calibration, where only whole buckets are independent."""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice

import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.special import log_ndtr

from .._state.buckets import BucketSums
from .blocks import BLOCK_COUNTS, CUT_OFFSET, BlockPositions, block_of, stands_out, to_split
from .components import LINEAR, simes, temperature_score
from .multiscale_ece import (
    Estimate,
    ScaleEstimates,
    coarsest,
    lepski_scale,
    on_scale,
    with_interval,
)
from .null import log_pearson_tail, seeded_generator

# The bootstrap only sees the skew of a block's sum if many buckets contribute to it, and if no
# single unit could make up much of its weight. So a block needs this many buckets, and this many
# times the weight that one unit typically puts into a cell.
LARGE = 20, 50
# An interval must also see the few dozen samples in which a rare label has its error.
SMALL = 10, 20
_FINEST = 3  # 128 blocks, as the grid has too few cells for more


def membership(block: Tensor) -> Tensor:
    """Turn the cells' rising block numbers into a 0/1 matrix (cells, blocks), with none empty."""
    present: Tensor = block.unique_consecutive()
    return (block[:, None] == present).double()


def block_memberships(buckets: BucketSums) -> Iterator[Tensor]:
    """Yield the memberships of the multiscale estimate's blocks, each spread over many buckets."""
    step = cell_steps(buckets.weight.sum(0), buckets.variance)
    return memberships_by_scale(step, most_blocks(buckets.weight, *LARGE), BLOCK_COUNTS[:-1])


def memberships_by_scale(step: Tensor, most: Tensor, counts: tuple[int, ...]) -> Iterator[Tensor]:
    """Yield a membership of at most each count of blocks, unless it is no finer than the last."""
    before = 0
    for count in counts:
        blocks = _merged(torch.minimum(count * step, most))
        if blocks.shape[1] > before:
            yield blocks
        before = max(before, blocks.shape[1])


def refined_membership(buckets: BucketSums, scale: Tensor) -> Tensor:
    """Return the membership of blocks at `scale`, split where they stand out (see `refinement`)."""
    step = cell_steps(buckets.weight.sum(0), buckets.variance)
    finest = block_of(step.cumsum(0) - step / 2 + CUT_OFFSET, BLOCK_COUNTS[_FINEST])
    count = torch.full_like(step, BLOCK_COUNTS[0]) * 4**scale
    for j, split in enumerate(to_split(_outstanding(buckets, finest))):
        count = count.clamp(min=BLOCK_COUNTS[j + 1] * split[0, finest // 4 ** (_FINEST - j)])
    return _merged(torch.minimum(count * step, most_blocks(buckets.weight, *SMALL)))


def _outstanding(buckets: BucketSums, finest: Tensor) -> list[Tensor]:
    """Flag, on each scale, the blocks whose Σ w r is far from their share of the coarser one's."""
    weight = buckets.weight.new_zeros(BLOCK_COUNTS[_FINEST])
    weight.index_add_(0, finest, buckets.weight.sum(0))
    residual = weight.new_zeros(len(buckets.weight), len(weight))
    residual.scatter_add_(1, finest.expand_as(buckets.residual), buckets.residual)
    residual, found = residual.T.contiguous(), []
    for scale in range(_FINEST, 0, -1):
        w, s = weight.unflatten(0, (-1, 4)), residual.unflatten(0, (-1, 4))
        weight, residual = w.sum(1), s.sum(1)
        share = (w / weight[:, None]).nan_to_num(0)
        deviation = (s - share[..., None] * residual[:, None]).flatten(0, 1)
        found.append(stands_out(deviation.sum(1), (deviation**2).sum(1), scale)[None])
    return [torch.zeros_like(weight[None], dtype=torch.bool), *reversed(found)]


def cell_steps(weight: Tensor, variance: Tensor) -> Tensor:
    """Return each cell's share of the axis along which blocks are cut, from its Σ w and Σ w v."""
    positions = BlockPositions(variance.sum()[None], weight.sum()[None])
    return positions.steps(weight, variance / weight)[0]


def most_blocks(weight: Tensor, least_buckets: int, least_unit_weights: int) -> Tensor:
    """Return how many blocks each cell can fill, from Σ w of shape (buckets, cells)."""
    total, buckets_per_cell = weight.sum(0), weight.count_nonzero(0).double()
    unit_weight = (total**2 / buckets_per_cell).sum()  # A bucket typically puts this into a cell.
    return torch.minimum(buckets_per_cell / least_buckets, total / unit_weight / least_unit_weights)


def _merged(size: Tensor) -> Tensor:
    """Merge cells into blocks, given each cell's size in blocks, and return the membership."""
    position = (size.cumsum(0) - size / 2) / size.sum()
    count = (size.sum() + CUT_OFFSET).floor().clamp(min=1)
    return membership(block_of(position + CUT_OFFSET, count))


def effective_number(sizes: Tensor) -> Tensor:
    """Return (Σ x)² / Σ x² over the first dimension: how many equal terms would vary as much."""
    return sizes.sum(0) ** 2 / (sizes**2).sum(0)


# Compute the multiscale estimate from products across different buckets only.
#
# With S and W a bucket's sums of w r and of w in a block, the block's squared error is estimated by
# ((Σ S)² - Σ S²) / ((Σ W)² - Σ W²), and T is the mean of that over blocks, weighted by Σ W.


def robust_estimate(buckets: BucketSums, scales: list[Tensor], level: float) -> Estimate:
    def of(blocks: Tensor) -> Tensor:
        return moments(buckets.weight @ blocks, buckets.residual @ blocks)

    t, v, c, freedom = torch.stack([of(blocks) for blocks in scales], dim=1)[:, None]
    (weight, z) = buckets.weight.sum(0), buckets.value
    first = coarsest(buckets.variance.sum(), weight @ z, weight.sum())[None]
    found = ScaleEstimates(t, v, c, first.clamp(max=len(scales) - 1))
    scale = lepski_scale(found)
    refined = of(refined_membership(buckets, torch.maximum(scale, first)))[:3, None]
    quantile = float(-stdtrit(float(freedom.min()), (1 - level) / 2))
    variance_ratio = (buckets.variance.sum() / buckets.square.sum())[None]
    return with_interval(on_scale(found, scale), refined, variance_ratio, quantile)


def moments(w: Tensor, s: Tensor) -> Tensor:
    """Return T, V and c as in `multiscale`, and the degrees of freedom of the last two."""
    share, buckets = w.sum(0), len(w)
    pairs = share**2 - (w**2).sum(0)
    a = (share / pairs).where(pairs > 1e-9 * share**2, 0)  # A block of one bucket has no pair.
    t = a @ (s.sum(0) ** 2 - (s**2).sum(0))

    # `left` is each bucket's deviation from the other buckets' mean, as in a jackknife.
    mean = s.sum(0) / share
    left = (s - w * mean) * (share / (share - w)).nan_to_num(0, 0, 0).clamp(0, buckets).sqrt()
    scaled = left * a.sqrt()
    v = 2 * (((scaled.T @ scaled) ** 2).sum() - ((scaled**2).sum(1) ** 2).sum()).clamp(min=0)

    influence = 2 * left @ mean + (w - w.sum(1, keepdim=True) * share) @ mean**2
    c = ((influence**2).sum() / (share @ mean**2)).nan_to_num(0)
    # Without signal the line above is noise. B equal blocks whose means have the variance s give
    # V = 2 s² / B and c = 4 s / B, so c = 4 √(V / 2B), which serves as a floor.
    c = c.maximum(4 * (v / 2 / len(share)).sqrt())
    freedom = (2 * effective_number(influence**2)).nan_to_num(buckets).clamp(1, buckets - 1)
    return torch.stack([t, v, c, freedom])


# Test calibration by a studentised bootstrap over buckets.
#
# Each part is a set of scores, such as the indicators of blocks. With X a bucket's sum of w r ·
# score and t = Σ X / √Σ X², its statistic is the sum of t² over those scores. Random signs would
# not do in place of the bootstrap, since X is skewed.
#
# The skew gives t one long tail, which alone sets the critical value of t². Overconfidence lies in
# the other, so the bias and the temperature also get an equal-tailed test of t, and the smaller
# p-value counts. That stays within the level because the correction of the variance makes the long
# tail conservative.


_DRAWS, _TAIL = 1999, 40  # The largest 2% of the draws are enough to fit a tail to.
# The short tail of t may be shorter than the normal one by at most this factor. Buckets that are
# nearly all alike give draws that say nothing of either tail.
_SHORTER = 1.5


def bootstrap_log_pvalue(buckets: BucketSums, scales: Iterable[Tensor]) -> Tensor:
    """Return the log p-value, giving a third of the level each to bias, temperature and scales."""
    z = buckets.value[:, None]
    parts = [torch.ones_like(z), temperature_score(z), *islice(scales, 3)]
    scores = torch.cat(parts, dim=1)
    x = buckets.residual @ scores
    # With fewer unlikely labels than predicted, Σ X² is too small. Rao and Scott's correction
    # scales it up.
    predicted, seen = buckets.variance @ scores**2, buckets.square @ scores**2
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
def _resampled(buckets: int) -> Tensor:
    """Return each bucket's count in each resample, drawn on the CPU so that all devices agree."""
    cpu = torch.device("cpu")
    drawn = torch.randint(
        buckets, (_DRAWS, buckets), generator=seeded_generator(0, cpu), device=cpu
    )
    counts = torch.zeros(drawn.shape, dtype=torch.float64, device=cpu)
    return counts.scatter_add_(1, drawn, counts.new_ones(1, 1).expand_as(counts))

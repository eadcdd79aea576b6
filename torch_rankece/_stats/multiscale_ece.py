"""Apply rankECE's formula to the coarsest blocks that hide no detectable error.

The scales run from 2 blocks to rankECE itself. Scale j estimates the true error θ by
T_j = Σ_{i<k} a_ik r_i r_k / n, with a = 2/m inside a block of m samples and 1/(m m') between
neighbouring blocks. Its variance is about V_j + c_j θ, with

    V_j = Σ a_ik² r_i² r_k² / n²,    c_j = (4 E[r²] - 3 E[μ²] - θ) / n,

where μ = E[r | z], and E weighs each block by its share of θ.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions, check_confidence_level, with_option_docs
from .._state.chunks import dot
from .._state.tally import Tally
from .blocks import (
    BLOCK_COUNTS,
    MIN_BLOCK_SIZE,
    Blocks,
    FinestBlocks,
    can_split,
    nested_blocks,
    refined_blocks,
    variance_and_mean,
)
from .measure import Interval, Results, Tallied, TallyMeasure, evaluate
from .null import normal_quantile
from .rank_ece import (
    between_ties,
    distance_below,
    neighbouring_squares,
    pair_variance,
    rank_ece_of,
    score_terms,
    tied_squares,
    within_ties,
)

# A rare class that the model can pick out has its error in its top few ranks. It is also one of
# many in an average, where noise cancels and bias does not. So each of these values of E[z²] /
# E[z]² that a row passes makes its coarsest scale one finer.
_CONCENTRATIONS = (4.0, 16.0)
_THRESHOLD = (6.0, 3.2)  # λ² is the first plus the second for each scale, as tuned by simulation.


class ScaleEstimates(NamedTuple):
    """Each scale's T, V and c, of shape (rows, scales), and each row's coarsest scale."""

    estimate: Tensor
    variance: Tensor
    slope: Tensor
    first: Tensor


class Estimate(NamedTuple):
    """The estimate and its limits can be negative, as they are clamped only after averaging."""

    value: Tensor
    low: Tensor
    high: Tensor


def scale_estimates(tally: Tally) -> ScaleEstimates:
    n = tally.n
    v, z = tally.total(variance_and_mean)
    first = coarsest(v, z, n)
    tally.repeated.prepare(within_ties, tied_squares)
    tally.prepare(FinestBlocks, between_ties, neighbouring_squares, score_terms)
    on_ranks = torch.stack([rank_ece_of(tally), torch.add(*pair_variance(tally)) / n**2, 0 * n])
    found = []
    for index, sums in enumerate(nested_blocks(tally)):
        moments = _moments(sums, n)
        filled = (BLOCK_COUNTS[index] * MIN_BLOCK_SIZE <= n) | (index <= first)
        on_ranks[2] = moments[2].where(filled, on_ranks[2])  # c comes from the finest blocks.
        found.append(moments.where(filled, on_ranks))  # A row that is too short repeats rankECE.
    estimate, variance, slope = torch.stack([*found, on_ranks], dim=2)
    return ScaleEstimates(estimate, variance, slope, first)


def coarsest(v: Tensor, z: Tensor, n: Tensor) -> Tensor:
    """Return the scale to start from, given Σ v and Σ z, whose difference is Σ z²."""
    return torch.stack([n * (z - v) > limit * z**2 for limit in _CONCENTRATIONS]).sum(0)


def _moments(sums: Blocks, n: Tensor) -> Tensor:
    """Return T, V and c of one scale."""
    empty_last = (sums.count == 0).byte().argsort(dim=1, stable=True)
    count, r, r2, r4 = (x.gather(1, empty_last) for x in sums)
    m = count.clamp(min=1)
    mean, link = r / m, r2 / m**2
    estimate = ((r**2 - r2) / m).sum(1) + dot(mean[:, 1:], mean[:, :-1])
    variance = (2 * (r2**2 - r4) / m**2).sum(1) + dot(link[:, 1:], link[:, :-1])
    share = (r**2 + r2) / m  # Each block has a share of θ. Without signal, r2 stands in.
    square = ((r**2 - r2) / m**2).clamp(min=0)
    slope = (dot(share, 4 * r2 / m - 3 * square) / share.sum(1)).nan_to_num(0) - estimate / n
    return torch.stack([estimate / n, variance.clamp(min=0) / n**2, slope.clamp(min=0) / n])


def lepski_scale(s: ScaleEstimates) -> Tensor:
    """Choose each row's scale by Lepski's rule.

    Scale j stands if T_k - T_j <= λ_k √max(V_k - V_j, V_k/5) for every finer k. The coarsest is
    taken if it stands. Otherwise the error has structure, of which the first scale that stands can
    still hide λ standard deviations, so the one after it is taken.
    """
    index = torch.arange(s.estimate.shape[1], device=s.first.device)
    t_j, t_k = s.estimate[:, :, None], s.estimate[:, None]
    v_j, v_k = s.variance[:, :, None], s.variance[:, None]
    steps = (index - s.first[:, None]).double()
    lambda2 = (_THRESHOLD[0] + _THRESHOLD[1] * steps)[:, None]
    refuted = t_k - t_j > (lambda2 * torch.maximum(v_k - v_j, v_k / 5)).sqrt()
    stands = ~(refuted & (index > index[:, None])).any(2) & (steps >= 0)
    j = stands.byte().argmax(1)
    return j + (j > s.first)


def on_scale(s: ScaleEstimates, scale: Tensor) -> Tensor:
    """Return T, V and c of each row at its scale, or at the finest if there is no such scale."""
    index = scale.clamp(max=s.estimate.shape[1] - 1)[:, None]
    return torch.stack(s[:3]).gather(2, index.expand(3, -1, -1))[..., 0]


def with_interval(
    chosen: Tensor, refined: Tensor, variance_ratio: Tensor, quantile: float
) -> Estimate:
    """Return the chosen scale's T, and the range of θ within `quantile` deviations of it.

    `chosen` holds T, V and c for each row. `refined` holds those of finer blocks, which raise the
    upper end by what the chosen ones hide. `variance_ratio` is Σ v / Σ r². With fewer unlikely
    labels than predicted, V and c are too small.
    """
    value, v, c = torch.stack([chosen, refined], 1)
    variance_ratio = variance_ratio.nan_to_num(1, 1).clamp(min=1)
    t, v, c = value.clamp(min=0), v * variance_ratio * variance_ratio, c * variance_ratio
    # Above, solve θ - T = q √(V + cθ) - (q² - 1) c / 6. The last term is Cornish and Fisher's, for
    # the short lower tail of T. Below, the long upper tail is met on the square-root scale.
    centre, shift = t - (quantile**2 - 1) / 6 * c, quantile**2 * c / 2
    high = centre + shift + (quantile**2 * (v + c * centre) + shift**2).sqrt()
    low = value - distance_below((v + c * t).sqrt(), c, quantile)
    return Estimate(value[0], low[0], high.amax(0))


def multiscale(tally: Tally, level: float) -> Estimate:
    found, n = scale_estimates(tally), tally.n
    scale = lepski_scale(found)
    refined = _moments(refined_blocks(nested_blocks(tally), n, scale), n)
    refined = refined.where(can_split(scale, n), on_scale(found, scale + 1))
    variance_ratio = tally.total(variance_and_mean)[0] / tally.total(score_terms)[1]
    quantile = normal_quantile(level)
    return with_interval(on_scale(found, scale), refined, variance_ratio, quantile)


MULTISCALE_KEYS = ("multiscale_ece", "multiscale_ece_low", "multiscale_ece_high")


def multiscale_statistics(tally: Tally, level: float) -> dict[str, Tensor]:
    return dict(zip(MULTISCALE_KEYS, multiscale(tally, level), strict=True))


def multiscale_mean(results: Results, key: str) -> Tensor:
    """Average over classes and only then clamp at 0, so that noise cannot push the average up."""
    return results.mean(key).clamp(min=0)


class MultiscaleMeasure(TallyMeasure):
    def value(self, samples: Tallied) -> Tensor:
        results = evaluate(samples, lambda tally: multiscale_statistics(tally, 0.95))
        return multiscale_mean(results, "multiscale_ece")

    def interval(self, samples: Tallied, level: float) -> tuple[Tensor, Tensor]:
        check_confidence_level(level)
        results = evaluate(samples.independent(), lambda x: multiscale_statistics(x, float(level)))
        low, high = (multiscale_mean(results, key) for key in MULTISCALE_KEYS[1:])
        return low, high


@with_option_docs
def multiscale_ece(preds: Values, target: Values, **options: Unpack[SharedOptions]) -> Tensor:
    """Estimate the squared calibration error, pooling as many neighbours as the data allow.

    It estimates what `rank_ece` does, with far less noise on ordinary networks, and is never
    negative. Its square root is the typical error in probability. It misses an error that
    oscillates too fast to be detected.

    The method is this package's own: it applies rankECE's formula to blocks of neighbours, and
    chooses their size by Lepski's rule. See docs/methods/statistics.md.

    Args:
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> print(f"{multiscale_ece([0.9] * 1000, [1, 0] * 500).sqrt():.2f}")
        0.40
    """
    shared, measure = Options.of("multiscale_ece", options), MultiscaleMeasure()
    return measure.value(measure.samples(shared, preds, target))


@with_option_docs
def multiscale_ece_interval(
    preds: Values,
    target: Values,
    *,
    confidence_level: float = 0.95,
    **options: Unpack[SharedOptions],
) -> Interval:
    """Return a confidence interval `(low, high)` for the detectable squared calibration error.

    An error that is too fine to detect can lie above this interval. `rank_ece_interval` sees finer
    errors, but does not rule out every one either. The method is this package's own; see
    docs/methods/statistics.md.

    Args:
        confidence_level: The probability of coverage, which is simulated and not proved.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> low, high = multiscale_ece_interval([0.9] * 1000, [1, 0] * 500)
        >>> bool(low < 0.4**2 < high)
        True
    """
    shared, measure = Options.of("multiscale_ece_interval", options), MultiscaleMeasure()
    return Interval(*measure.interval(measure.samples(shared, preds, target), confidence_level))

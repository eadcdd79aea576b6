"""Decompose the Brier score, as Dimitriadis, Gneiting and Jordan (2021) do.

With B the Brier score and ẑ the isotonic fit of y on z, ties pooled,

    B(z) = [B(z) - B(ẑ)] - [B(ȳ) - B(ẑ)] + B(ȳ) = miscalibration - discrimination + uncertainty.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from torch import Tensor
from torch.nn.functional import logsigmoid, pad
from torch.special import entr
from typing_extensions import Unpack

from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions, with_option_docs
from .._state.chunks import at, dot
from .._state.tally import Tally
from .._warnings import warn_once
from .measure import Results, Tallied, TallyMeasure, evaluate
from .rank_ece import brier


def decomposition(tally: Tally) -> dict[str, Tensor]:
    counts, positives = tally.count.cpu().numpy(), tally.positives.cpu().numpy()
    sums = torch.from_numpy(np.array(list(map(_squares, counts, positives))))
    isotonic, uncertainty = sums.to(tally.n.device, non_blocking=True).T / tally.n
    return {
        "brier": brier(tally),
        "miscalibration": (brier(tally) - isotonic).clamp(min=0),  # Only rounding is clamped.
        "discrimination": (uncertainty - isotonic).clamp(min=0),
        "uncertainty": uncertainty,
    }


def _squares(count: np.ndarray, positives: np.ndarray) -> tuple[float, float]:
    """Return n B(ẑ) and n B(ȳ) of one row. A block of m samples with mean p adds m p(1 - p)."""
    width = np.count_nonzero(count)
    if width == 0:
        return 0.0, 0.0
    count, positives = count[:width], positives[:width]
    fit = isotonic_regression(positives / count, weights=count)
    m, p = fit.weights, fit.x[fit.blocks[:-1]]
    mean = positives.sum() / m.sum()
    return m @ (p * (1 - p)), m.sum() * mean * (1 - mean)


# Fit the logistic regression of y on x = logit z (Cox 1958), without the z that are 0 or 1.
#
# Clipping those instead would let the clip decide the slope.


_ITERATIONS = 200
_GAIN = 1e-11  # A step that gains under this share of the log-likelihood is the last.
_POOLED = 256  # the number of ties that make one point of a first, rough fit

Chunk = tuple[Tensor, Tensor, Tensor]  # A chunk holds x, the counts and the positives.


def logistic_fit(tally: Tally) -> dict[str, Tensor]:
    """Return the slope and intercept, or NaN where the likelihood has no single finite maximum."""
    overlap, pooled = _overlap_and_pooled(_logit_chunks(tally))
    rough = None
    if tally.value.shape[1] >= _POOLED**2:  # A rough fit then saves most passes over the tally.
        rough = fit_points(*pooled)
    slope, intercept = _fit(partial(_logit_chunks, tally), overlap, pooled, rough)
    return {"slope": slope, "intercept": intercept}


def wrong_certainties(tally: Tally) -> Tensor:
    """Count the predictions of exactly 0 or 1 that were wrong, which the fit leaves out."""
    value = tally.value.contiguous()
    last = torch.searchsorted(value, value.new_ones(len(value), 1)).clamp(max=value.shape[1] - 1)
    z, count, positives = (x.gather(1, last)[:, 0] for x in (value, tally.count, tally.positives))
    return ((count - positives) * (z == 1) + tally.positives[:, 0] * (value[:, 0] == 0)).double()


def fit_points(x: Tensor, count: Tensor, positives: Tensor) -> Tensor:
    """Return the slope and the intercept for each row of weighted points, or NaN if none fit."""
    points = x, count, positives
    return _fit(lambda: [points], *_overlap_and_pooled([points]))


def _fit(
    chunks: Callable[[], Iterable[Chunk]],
    overlap: Tensor,
    pooled: Chunk,
    guess: Tensor | None = None,
) -> Tensor:
    """Return the slope and the intercept, by Newton's method on x less its mean."""
    x, count, positives = pooled
    n = count.sum(1).clamp(min=1)
    centre, share = dot(count, x) / n, positives.sum(1) / n
    # The search starts at slope 0, where no prediction is saturated. A guess is its first step.
    best = torch.stack([share.logit().where(overlap, 0), torch.zeros_like(n)])
    likelihood = -(1 + 1e-9) * n * (entr(share) + entr(1 - share))
    step, done = torch.zeros_like(best), ~overlap
    if guess is not None:
        step = (torch.stack([guess[1] + guess[0] * centre, guess[0]]) - best).nan_to_num(0)
    for _ in range(_ITERATIONS):
        if done.all():
            break
        found, newton, gain = _newton(chunks(), centre, best + step)
        better = (found >= likelihood - 1e-14 * n) & newton.isfinite().all(0) & ~done
        best, likelihood = (best + step).where(better, best), found.where(better, likelihood)
        step = step.where(done, newton.where(better, step / 2))  # An overshoot is halved.
        done = done | (better & (gain < _GAIN * likelihood.abs()))
    at_centre, slope = (best + step).where(done & overlap, torch.nan)
    return torch.stack([slope, at_centre - slope * centre])


def _logit_chunks(tally: Tally) -> Iterator[Chunk]:
    """Yield the tally's logits in chunks, with the count 0 for predictions of exactly 0 or 1."""
    for window in tally.windows():
        inside = at(window.variance).sign()
        yield (
            at(window.value).logit().nan_to_num(0, 0, 0),
            at(window.count) * inside,
            at(window.positives) * inside,
        )


def _overlap_and_pooled(chunks: Iterable[Chunk]) -> tuple[Tensor, Chunk]:
    """Return whether each label has a sample above one of the other's, and the pooled ties."""
    sums, lowest, highest = [], [], []
    for x, count, positives in chunks:
        parts, size = torch.stack([count * x, count, positives]), min(_POOLED, x.shape[1])
        sums.append(pad(parts, (0, -x.shape[1] % size)).unflatten(2, (-1, size)).sum(3))
        # An offset beyond any x keeps a point without that label from being its extreme.
        absent = (1 - torch.stack([positives, count - positives]).sign()) * 1e300
        lowest.append((x + absent).amin(2))
        highest.append((x - absent).amax(2))
    x_sum, count, positives = torch.cat(sums, dim=2)
    overlap = (torch.stack(lowest).amin(0) < torch.stack(highest).amax(0).flip(0)).all(0)
    return overlap, (x_sum / count.clamp(min=1), count, positives)


def _newton(chunks: Iterable[Chunk], centre: Tensor, fit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the log-likelihood at `fit`, Newton's step from there, and its predicted gain."""
    sums = []
    for x, count, positives in chunks:
        x = x - centre[:, None]
        score = torch.addcmul(fit[0, :, None], fit[1, :, None], x)
        log_p = logsigmoid(score)
        p = log_p.exp()
        residual, weight = positives - count * p, count * p * (1 - p)
        likelihood = dot(count, log_p) - dot(count - positives, score)
        curvature = weight.sum(1), dot(weight, x), dot(weight * x, x)
        sums.append(torch.stack([likelihood, residual.sum(1), dot(residual, x), *curvature]))
    likelihood, g0, g1, h00, h01, h11 = torch.stack(sums).sum(0)
    step = torch.stack([h11 * g0 - h01 * g1, h00 * g1 - h01 * g0]) / (h00 * h11 - h01**2)
    return likelihood, step, (g0 * step[0] + g1 * step[1]) / 2


_KEYS = ("brier", "miscalibration", "discrimination", "uncertainty", "slope", "intercept")
_NO_FIT = (
    "No finite slope and intercept exist where the predictions other than 0 and 1 are absent, all "
    "equal, all of one class, or separate the classes perfectly"
)
# Wrong predictions of exactly 0 or 1 get a warning from this count and this share of the samples
# on. With logits they come from rounding, while among given probabilities a few are usual.
_MANY_FROM_LOGITS, _MANY_GIVEN = (1, 0.001), (20, 0.01)


class DiagnosisMeasure(TallyMeasure):
    def value(self, samples: Tallied) -> dict[str, Tensor]:
        results = evaluate(samples, _statistics).explain_nan(("slope", "intercept"), _NO_FIT)
        _warn_of_wrong_certainties(results, samples.options.from_logits)
        return {key: results.mean(key) for key in _KEYS}


def _statistics(tally: Tally) -> dict[str, Tensor]:
    return decomposition(tally) | logistic_fit(tally) | {"wrong": wrong_certainties(tally)}


def _warn_of_wrong_certainties(results: Results, from_logits: bool) -> None:
    least, share = _MANY_FROM_LOGITS if from_logits else _MANY_GIVEN
    wrong, n = results.values["wrong"], results.values["n"]
    if count := int((wrong.sum() * (wrong >= (share * n).clamp(min=least)).any()).item()):
        warn_once(
            "wrong certainties",
            f"slope and intercept leave out predictions of exactly 0 or 1, and {count:,} of those "
            "were wrong, so the slope understates the overconfidence. In float32 a logit above 17 "
            "becomes 1: pass logits.double() with from_logits=True, which keeps those up to 36. "
            "If that does not apply, go by miscalibration, which counts every sample.",
        )


@with_option_docs
def calibration_diagnosis(
    preds: Values, target: Values, **options: Unpack[SharedOptions]
) -> dict[str, Tensor]:
    """Decompose the Brier score, and fit the calibration slope.

    The decomposition is that of Dimitriadis, Gneiting and Jordan (2021), and the slope is that of
    Cox (1958).

    Args:
        preds, target, **options: See `torch_rankece.functional`.

    Returns:
        `brier`, which is `miscalibration` less `discrimination` plus `uncertainty`; and the `slope`
        and `intercept` of the logistic regression of the labels on the predictions' logits, without
        predictions of exactly 0 or 1. A slope below 1 is overconfidence. Those two are NaN, with a
        warning, where no finite fit exists.

    Example:
        >>> found = calibration_diagnosis([0.1] * 4 + [0.9] * 4, [0, 0, 0, 1, 0, 1, 1, 1])
        >>> print(f"{found['slope']:.2f} {found['miscalibration']:.4f}")
        0.50 0.0225
    """
    shared, measure = Options.of("calibration_diagnosis", options), DiagnosisMeasure()
    return measure.value(measure.samples(shared, preds, target))

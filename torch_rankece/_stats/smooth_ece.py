"""Compute the smooth ECE of Błasiok and Nakkiran (2024), S(σ) = ∫₀¹ |Σ K_σ(t, z_i) r_i| dt / n.

K_σ is the Gaussian reflected at 0 and 1, which is 1 + 2 Σ_k exp(-(πkσ)²/2) cos(πkt) cos(πkz). So
the residuals are spread onto a grid once, and each σ costs one Fourier transform of the mirrored
grid.
"""

import math
from numbers import Real
from typing import Any, Literal

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._budgets import rows_at_once
from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions, with_option_docs
from .._state.chunks import at
from .._state.tally import Tally, Window
from .measure import Tallied, TallyMeasure, evaluate

_COARSEST, _FINEST = 2**12, 2**20
_STEPS_A_BANDWIDTH = 8  # Eight grid steps per bandwidth keep the grid's error near 0.1%.
LEAST_BANDWIDTH = 1e-5
_BISECTIONS = 12


def smooth_ece_of(tally: Tally, bandwidth: float | None) -> Tensor:
    """Return each row's smooth ECE at `bandwidth`, or at the fixed point S(σ) = σ if it is None."""
    if bandwidth is None:
        return _fixed_point_on_a_fine_grid(tally, _COARSEST)
    steps = 2 ** math.ceil(math.log2(max(_COARSEST, _STEPS_A_BANDWIDTH / bandwidth)))
    sigma = tally.n.new_full((1,), min(bandwidth, 1e3))  # Any wider kernel is just as flat.
    return torch.cat([_error(_spectrum(_spread(x, steps)), sigma) for x in _parts(tally, steps)])


def _fixed_point_on_a_fine_grid(tally: Tally, steps: int) -> Tensor:
    """Return each row's smooth ECE at its own bandwidth, which is the σ with S(σ) = σ.

    A row whose σ spans too few of the grid's `steps` is worked out again on a finer grid.
    """
    sigma = torch.cat([_fixed_point(_spread(part, steps)) for part in _parts(tally, steps)])
    coarse = (sigma * steps < _STEPS_A_BANDWIDTH).nonzero()[:, 0]
    if len(coarse) and steps < _FINEST:
        # S lies between |Σ r| / n and Σ |r| / n, and no grid does better where those two meet.
        total, absolute = tally.total(_bounds)[:, coarse]
        if len(coarse := coarse[absolute > 1.0001 * total.abs()]):
            sigma[coarse] = _fixed_point_on_a_fine_grid(tally.select(coarse), 4 * steps)
    return sigma


def _bounds(window: Window) -> Tensor:
    r = at(window.residual_sum)
    return torch.stack([r.sum(1), r.abs().sum(1)])


def _parts(tally: Tally, steps: int) -> list[Tally]:
    rows = rows_at_once(steps, tally.n.device)
    return [tally.select(slice(start, start + rows)) for start in range(0, len(tally.n), rows)]


def _spread(tally: Tally, steps: int) -> Tensor:
    """Spread r / n onto the points 0, 1/steps, ..., 1, sharing each between the two nearest."""
    grid = tally.n.new_zeros(len(tally.n), steps + 1)
    for window in tally.windows():
        place, r = at(window.value) * steps, at(window.residual_sum)
        below = place.floor().clamp(max=steps - 1)
        index, upper_share = below.long(), r * (place - below)
        grid[:, :-1].scatter_add_(1, index, r - upper_share)
        grid[:, 1:].scatter_add_(1, index, upper_share)
    return grid / tally.n[:, None].clamp(min=1)


def _spectrum(grid: Tensor) -> Tensor:
    """Return Σ r cos(πkz) / n over the grid, for each k from 0 to its number of steps."""
    spectrum: Tensor = torch.fft.rfft(grid, n=2 * (grid.shape[1] - 1)).real
    return spectrum


def _error(spectrum: Tensor, sigma: Tensor) -> Tensor:
    """Return the smooth ECE at bandwidth `sigma`, given the spectrum of the residuals.

    The mirrored grid holds inner points twice and the ends once, so its sum is the trapezoid rule.
    """
    k = torch.arange(spectrum.shape[1], dtype=torch.float64, device=spectrum.device)
    damping = (-((math.pi * k * sigma[:, None]) ** 2) / 2).clamp(min=-200).exp()
    smoothed: Tensor = torch.fft.irfft(spectrum * damping)
    return smoothed.abs().sum(1)


def _fixed_point(grid: Tensor) -> Tensor:
    """Solve S(σ) = σ by bisecting log σ. As S never rises, σ lies between S(S(0)) and S(0)."""
    spectrum, most = _spectrum(grid), grid.abs().sum(1)
    least = torch.maximum(_error(spectrum, most), 1e-6 * most)
    low, high = (x.clamp(min=1e-300).log() for x in (least, most))

    def excess(log_sigma: Tensor) -> Tensor:
        return _error(spectrum, log_sigma.exp()) - log_sigma.exp()

    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        above = excess(middle) > 0
        low, high = middle.where(above, low), high.where(above, middle)
    at_low, at_high = excess(low), excess(high)
    share = (at_low / (at_low - at_high)).nan_to_num(0).clamp(0, 1)
    return torch.lerp(low.exp(), high.exp(), share).where(most > 0, 0)


SmoothBandwidth = float | Literal["auto"]


class SmoothMeasure(TallyMeasure):
    def __init__(self, bandwidth: Any) -> None:
        number = isinstance(bandwidth, Real) and not isinstance(bandwidth, bool)
        self.bandwidth = float(bandwidth) if number else None
        if not (LEAST_BANDWIDTH <= bandwidth < math.inf if number else bandwidth == "auto"):
            raise ValueError(
                "bandwidth must be 'auto' or a finite number of at least "
                f"{LEAST_BANDWIDTH}; got {bandwidth!r}."
            )

    def value(self, samples: Tallied) -> Tensor:
        results = evaluate(samples, lambda x: {"value": smooth_ece_of(x, self.bandwidth)})
        return results.mean("value")


@with_option_docs
def smooth_ece(
    preds: Values,
    target: Values,
    *,
    bandwidth: SmoothBandwidth = "auto",
    **options: Unpack[SharedOptions],
) -> Tensor:
    """Compute the L1 calibration error after smoothing the residuals (Błasiok and Nakkiran 2024).

    Args:
        bandwidth: The width of the Gaussian kernel, which is reflected at 0 and 1. "auto" chooses
            the width that equals the resulting error.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> print(f"{smooth_ece([0.9] * 1000, [1, 0] * 500):.3f}")
        0.400
    """
    measure = SmoothMeasure(bandwidth)
    return measure.value(measure.samples(Options.of("smooth_ece", options), preds, target))

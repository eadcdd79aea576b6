"""A window holds a run of a tally's ties in float64, with the sums that the formulas use."""

from functools import cached_property

import torch
from torch import Tensor


class Window:
    """Compute sums for each tie: m ≥ 1 samples with one prediction z, and residuals r = y - z."""

    def __init__(self, value: Tensor, count: Tensor, positives: Tensor) -> None:
        self.value, self.count, self._positives = value.double(), count.double(), positives
        self.integer_count = count

    @cached_property
    def positives(self) -> Tensor:
        self._positives = self._positives.double()  # This frees a padded copy of the integers.
        return self._positives

    @cached_property
    def inverse_count(self) -> Tensor:
        """Return 1 / m, or 1 for padding, all of whose sums are zero."""
        return self.count.clamp(min=1).reciprocal_()

    @cached_property
    def complement(self) -> Tensor:
        return 1 - self.value

    @cached_property
    def variance(self) -> Tensor:
        """Return v = z(1 - z), the variance of one residual under calibration."""
        return self.value * self.complement

    @cached_property
    def tilt(self) -> Tensor:
        """Return 1 - 2z."""
        return torch.rsub(self.value, 1, alpha=2)

    @property
    def skew(self) -> Tensor:
        """Return κ = v(1 - 2z), the third cumulant of one residual under calibration."""
        return self.variance * self.tilt

    @cached_property
    def variance_sum(self) -> Tensor:
        return self.count * self.variance

    @cached_property
    def skew_sum(self) -> Tensor:
        return self.variance_sum * self.tilt

    @cached_property
    def variance_of_mean(self) -> Tensor:
        """Return v / m."""
        return self.variance * self.inverse_count

    @cached_property
    def skew_of_mean(self) -> Tensor:
        """Return κ / m²."""
        return (self.variance_of_mean * self.tilt).mul_(self.inverse_count)

    @cached_property
    def signed_sums(self) -> tuple[Tensor, Tensor]:
        """Return the sum of the positive residuals, and that of the negative ones' magnitudes."""
        return self.positives * self.complement, (self.count - self.positives).mul_(self.value)

    @cached_property
    def residual_sum(self) -> Tensor:
        """Return S = Σ r."""
        above, below = self.signed_sums
        return above - below

    @cached_property
    def residual_mean(self) -> Tensor:
        return self.residual_sum * self.inverse_count

    @cached_property
    def residual_squares(self) -> Tensor:
        """Return Q = Σ r²."""
        above, below = self.signed_sums
        return (above * self.complement).addcmul_(below, self.value)

    @cached_property
    def mean_square(self) -> Tensor:
        return self.residual_squares * self.inverse_count

    @cached_property
    def residual_pairs(self) -> Tensor:
        """Return S² - Q, the sum of r_i r_j over ordered pairs in a tie."""
        return self.residual_sum.square().sub_(self.residual_squares)

    def signed_cubes(self) -> tuple[Tensor, Tensor]:
        """Return Σ |r|³ over the positive residuals, and over the negative ones."""
        above, below = self.signed_sums
        z, complement = self.value, self.complement
        return (above * complement).mul_(complement), (below * z).mul_(z)

    def residual_fourths(self) -> Tensor:
        """Return Σ r⁴."""
        above, below = self.signed_cubes()
        return above.mul_(self.complement).addcmul_(below, self.value)

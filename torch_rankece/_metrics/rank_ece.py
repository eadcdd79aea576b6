"""`RankECE` is the metric class for `rank_ece`."""

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.options.docs import with_option_docs
from .._measures.rank_ece import RankMeasure, Ties
from .._stats.estimates.intervals import IntervalMethod
from ..functional._results import Interval
from .base import CalibrationMetric, MetricOptions


@with_option_docs
class RankECE(CalibrationMetric[RankMeasure]):
    """Accumulate rankECE, an estimate of the squared calibration error that needs no bins.

    It is equation (2.1) of Chatterjee and Barber, *A Ranking Approach for Measuring Calibration*,
    with ties handled as in Appendix F. The estimate can be negative; see `rank_ece`.

    Args:
        ties: "average" over all orderings of equal predictions, or one "random" ordering.
        seed: Fixes the random ordering.
        **options: The options that `torch_rankece.functional` lists (`task`, `num_classes`,
            `from_logits` and so on); `resolution`, a number of grid values that makes the state
            constant in size; and those of `torchmetrics.Metric`.

    Example:
        >>> import torch
        >>> metric = RankECE()
        >>> metric.update(torch.tensor([0.125, 0.75]), torch.tensor([1, 0]))
        >>> metric.update(torch.tensor([0.25, 0.875]), torch.tensor([1, 0]))
        >>> metric.compute()
        tensor(0.1875, dtype=torch.float64)
    """

    def __init__(
        self, *, ties: Ties = "average", seed: int = 0, **options: Unpack[MetricOptions]
    ) -> None:
        self._measure = RankMeasure(ties, seed)
        super().__init__(**options)

    def confidence_interval(
        self, confidence_level: float = 0.95, method: IntervalMethod = "asymptotic"
    ) -> Interval:
        """Return `(low, high)`, as `rank_ece_interval` does. Every rank must call it.

        Args:
            confidence_level: The probability of coverage.
            method: "asymptotic", or "finite", which is proved for every n and much wider.

        Example:
            >>> metric = RankECE()
            >>> metric.update([0.9] * 1000, [1, 0] * 500)
            >>> [round(float(end), 3) for end in metric.confidence_interval()]
            [0.136, 0.185]
        """
        return Interval(*self._on_samples(self._measure.interval, confidence_level, method))

    def excess_risk_bound(
        self, pieces: int = 1, confidence_level: float = 0.95, method: IntervalMethod = "asymptotic"
    ) -> Tensor:
        """Return the bound that the function `excess_risk_bound` gives. Every rank must call it.

        Args:
            pieces: The number of monotone pieces that a recalibration may have.
            confidence_level: The probability of coverage.
            method: "asymptotic", or "finite", which is proved for every n and much wider.

        Example:
            >>> metric = RankECE()
            >>> metric.update([0.5] * 10_000, [1, 0] * 5000)
            >>> round(float(metric.excess_risk_bound()), 2)
            0.04
        """
        return self._on_samples(self._measure.excess_risk, pieces, confidence_level, method)

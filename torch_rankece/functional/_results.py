"""The named tuples that several functions and metrics return."""

from typing import NamedTuple

from torch import Tensor


class Interval(NamedTuple):
    """A confidence interval, which also unpacks as `low, high`.

    Attributes:
        low: The lower end; with `average=None`, one for each class or label.
        high: The upper end, of the same shape.

    Example:
        >>> from torch_rankece.functional import rank_ece_interval
        >>> interval = rank_ece_interval([0.9] * 1000, [1, 0] * 500)
        >>> print(f"{interval.low:.3f} to {interval.high:.3f}")
        0.136 to 0.185
    """

    low: Tensor
    high: Tensor


class CalibrationTestResult(NamedTuple):
    """The outcome of a test of calibration.

    Attributes:
        statistic: The estimate of rankECE, or of SKCE for the kernel tests, or a classical test's
            own.
        pvalue: The p-value; over classes, Bonferroni's combination.
        log10_pvalue: Its logarithm, which stays finite where `pvalue` underflows to 0.
        n: The number of samples.

    Example:
        >>> from torch_rankece.functional import calibration_test
        >>> result = calibration_test([0.9] * 40, [1, 0] * 20)
        >>> bool(result.pvalue < 0.001), int(result.n)
        (True, 40)
    """

    statistic: Tensor
    pvalue: Tensor
    log10_pvalue: Tensor
    n: Tensor

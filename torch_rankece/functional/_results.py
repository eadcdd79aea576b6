"""Several functions and metrics return these named tuples."""

from typing import NamedTuple

from torch import Tensor


class Interval(NamedTuple):
    """This named tuple holds a confidence interval, and unpacks as `low, high`.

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
    """This named tuple holds the outcome of `calibration_test` or `skce_test`.

    Attributes:
        statistic: The estimate of rankECE, or of SKCE for the kernel tests, or a classical test's
            own statistic.
        pvalue: The p-value; over classes, Bonferroni's combination.
        log10_pvalue: The base-10 logarithm of the p-value, which stays finite where `pvalue` merely
            underflows to 0. It is -inf where the p-value is exactly 0, as the "asymptotic" and
            classical tests can find when predictions of exactly 0 or 1 are wrong.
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

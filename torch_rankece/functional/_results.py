"""What the tests of calibration return."""

from typing import NamedTuple

from torch import Tensor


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

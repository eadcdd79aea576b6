"""This function tests whether predictions are calibrated."""

from typing_extensions import Unpack

from .._inputs.batch.conversion import Values
from .._inputs.options.docs import with_option_docs
from .._inputs.options.shared import Options, SharedOptions
from .._measures.calibration_test import TestMeasure, TestMethod
from ._results import CalibrationTestResult


@with_option_docs
def calibration_test(
    preds: Values,
    target: Values,
    *,
    method: TestMethod = "adaptive",
    n_resamples: int | None = None,
    seed: int = 0,
    **options: Unpack[SharedOptions],
) -> CalibrationTestResult:
    """Test the hypothesis that the predictions z are calibrated, E[y | z] = z.

    The samples must be independent. The "asymptotic" and "finite" tests are Corollary 3.1 and
    Proposition 3.4 of Chatterjee and Barber, *A Ranking Approach for Measuring Calibration*. The
    "kuiper" and "kolmogorov_smirnov" tests follow Arrieta-Ibarra et al. (2022), and "spiegelhalter"
    follows Spiegelhalter (1986). The "adaptive" test, and the extension of "asymptotic" to ties,
    are this package's own; see docs/methods/statistics.md.

    Args:
        method: "adaptive" looks at many scales at once. "asymptotic" and "finite" test rankECE, and
            "monte_carlo" does so exactly, by redrawing the labels. "kuiper", "kolmogorov_smirnov"
            and "spiegelhalter" are the classical tests, each with a statistic of its own.
        n_resamples: The number of simulated data sets: by default 999 for "monte_carlo", and up to
            9,999 where "adaptive" simulates. The other methods draw none.
        seed: Fixes the simulation. The global generator is not used.
        preds, target, **options: See `torch_rankece.functional`.

    Example:
        >>> result = calibration_test([0.9] * 1000, [1, 0] * 500)
        >>> bool(result.log10_pvalue < -100)
        True
    """
    measure = TestMeasure(method, n_resamples, seed)
    samples = measure.samples(Options.of("calibration_test", options), preds, target)
    return CalibrationTestResult(*measure.result(samples))

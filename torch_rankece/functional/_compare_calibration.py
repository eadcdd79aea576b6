"""This function tests which of two models is better calibrated."""

from typing import NamedTuple

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.batch.conversion import Values
from .._inputs.batch.units import is_robust
from .._inputs.checks.pairs import paired_batches
from .._inputs.options.arguments import check_confidence_level
from .._inputs.options.docs import with_option_docs
from .._inputs.options.shared import Options, SharedOptions
from .._measures.comparison import compare
from .._warnings import Warned


class Comparison(NamedTuple):
    """This named tuple holds the outcome of `compare_calibration` for the models a and b.

    Attributes:
        difference: The squared calibration error of a less that of b. It is positive if b is better
            calibrated.
        low: The lower end of the difference's confidence interval.
        high: The upper end of that interval.
        pvalue: The two-sided p-value of the hypothesis that the two errors are equal.
        n: The number of samples.

    Example:
        >>> result = compare_calibration([0.9] * 1000, [0.6] * 1000, [1, 0] * 500)
        >>> isinstance(result, Comparison), bool(result.low > 0)
        (True, True)
    """

    difference: Tensor
    low: Tensor
    high: Tensor
    pvalue: Tensor
    n: Tensor


@with_option_docs
def compare_calibration(
    preds_a: Values,
    preds_b: Values,
    target: Values,
    *,
    target_b: Values | None = None,
    confidence_level: float = 0.95,
    robust: bool = False,
    cluster: Values | None = None,
    sample_weight: Values | None = None,
    **options: Unpack[SharedOptions],
) -> Comparison:
    """Compare two models' squared calibration errors on the same samples.

    Pairing the samples finds differences that two separate intervals would not. Over classes, the
    interval and the p-value are those of the average difference. The method is this package's own;
    see docs/methods/statistics.md.

    Args:
        preds_a: The first model's predictions.
        preds_b: The second model's predictions, for the same samples in the same order.
        target: The labels.
        target_b: The labels of `preds_b` if they differ, as for saved confidences whose labels say
            whether each model was right. An entry that is ignored in either is left out of both.
        confidence_level: The level of the interval.
        robust: Take only whole rows (an image, a sequence) to be independent, as `robust_report`
            does. Otherwise every entry must be.
        cluster: An id for each row or each entry, an integer or a string. Only whole clusters are
            then taken to be independent. It implies `robust`.
        sample_weight: A weight for each row or entry. Only ratios matter, and 0 drops an entry. It
            implies `robust`.
        **options: See `torch_rankece.functional`.

    Returns:
        A named tuple: `difference`, which is positive if b is better calibrated, with `low` and
        `high`; `pvalue`; and `n`. It is not quite the difference of the two `multiscale_ece`
        values, as both models are measured on one finer scale.

    Example:
        >>> result = compare_calibration([0.9] * 1000, [0.6] * 1000, [1, 0] * 500)
        >>> print(f"{result.difference:.2f}", bool(result.pvalue < 0.001))
        0.15 True
    """
    shared = Options.of("compare_calibration", options)
    check_confidence_level(confidence_level)
    robust = is_robust(robust, cluster, sample_weight)
    targets = target, target if target_b is None else target_b
    with Warned().active():  # what holds for both models is said once
        batches = paired_batches(shared, (preds_a, preds_b), targets, cluster, sample_weight)
    return Comparison(*compare(shared, batches, float(confidence_level), robust))

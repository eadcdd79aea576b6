"""This function diagnoses what kind of error a model makes."""

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.batch.conversion import Values
from .._inputs.options.docs import with_option_docs
from .._inputs.options.shared import Options, SharedOptions
from .._measures.calibration_diagnosis import DiagnosisMeasure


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

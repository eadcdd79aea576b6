"""This function gives smooth ECE."""

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.batch.conversion import Values
from .._inputs.options.docs import with_option_docs
from .._inputs.options.shared import Options, SharedOptions
from .._measures.smooth_ece import SmoothBandwidth, SmoothMeasure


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

"""Choose and fit a calibration from predictions alone."""

from collections.abc import Sequence
from typing import Literal

from typing_extensions import Unpack

from .._fitting.calibration import Calibration, calibration_of
from .._fitting.fit import Form, candidates, fit
from .._fitting.methods import Method
from .._fitting.sample import FitStore
from .._inputs.batch.conversion import Values
from .._inputs.batch.units import arrange_with_units
from .._inputs.checks.values import validated
from .._inputs.options.docs import with_option_docs
from .._inputs.options.shared import Options, SharedOptions
from .._state.samples import Samples


@with_option_docs
def fit_calibration(
    preds: Values,
    target: Values,
    *,
    method: Literal["auto"] | Method | Sequence[Method] = "auto",
    cluster: Values | None = None,
    sample_weight: Values | None = None,
    **options: Unpack[SharedOptions],
) -> Calibration:
    """Fit a calibration to predictions for data that the model was not trained on.

    Use this where you have only predictions, as from an API or scikit-learn. With a PyTorch model
    at hand, `torch_rankece.calibrate` makes the same fit and puts it into the weights.

    With z the logits, the methods are "none" (z), "shift" (z + b), "temperature" (z / T; Guo et al.
    2017), "temperature_shift" (z / T + b; Platt 1999) and "matrix" (z W + b, for 3 to 100 classes;
    Berta, Holzmüller, Jordan and Bach 2025). Beyond 1,831 classes only a temperature is fitted.

    A probability of exactly 0 or 1 stands halfway to the nearest other prediction, in the fit and
    wherever a fit is applied. An entry whose label has a masked logit is left out, with a warning.

    Args:
        method: One method, a list to choose from, or "auto" for all. The choice is the simplest
            method whose five-fold cross-validated log loss is about as good as the best. Pass
            ["none", "temperature"] if no decision may change.
        cluster: An id for each row or entry, such as its patient. A cluster stays in one fold, as
            the entries of a row do.
        sample_weight: A weight for each row or entry. Only ratios matter, and 0 drops an entry.
        preds, target, **options: See `torch_rankece.functional`.

    Returns:
        A `Calibration`. Call it on new predictions, print it, or store its `to_dict()`.

    Example:
        >>> preds, target = [0.9] * 1000, [1, 1, 1, 0, 0] * 200  # 90% sure, and 60% come true
        >>> result = fit_calibration(preds, target)
        >>> print(f"{result([0.9])[0]:.2f}")
        0.60
    """
    shared = Options.of("fit_calibration", options)
    methods = candidates(method, shared)
    batch = validated(shared, arrange_with_units(shared, preds, target, cluster, sample_weight))
    samples = Samples(shared, FitStore.of(shared), batch.preds.device).add(batch)
    return calibration_of(fit(samples, Form.of(batch), methods))

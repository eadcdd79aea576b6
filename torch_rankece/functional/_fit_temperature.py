"""Fit the temperature that calibrates a model."""

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.batch.conversion import Values
from .._inputs.options.docs import with_option_docs
from .._inputs.options.shared import Options, SharedOptions
from .._measures.scaler_fit import ScalerFitMeasure


@with_option_docs
def fit_temperature(
    preds: Values,
    target: Values,
    *,
    sample_weight: Values | None = None,
    class_shifts: bool = False,
    **options: Unpack[SharedOptions],
) -> dict[str, Tensor]:
    """Find the temperature with the least log loss, on data that the model was not trained on.

    A multiclass model becomes softmax(logits / T), as in Guo et al. (2017), which never changes its
    top class. A binary one becomes sigmoid(logit / T + shift), as in Platt (1999), and the shift
    can move a decision at 0.5. Each label of a multilabel task gets a pair of its own.
    `TemperatureScaler` applies the result. The details are in docs/methods/fits.md.

    The result applies to logits, even if it was fitted to probabilities. Give the scaler
    `probs.log()` for a multiclass task, and `probs.logit()` for a binary or multilabel one.

    Where no positive, finite temperature is best, the result is T = 1 and shift 0, with a warning.
    Platt's method softens the labels, so it finds a finite fit even if every answer is right. An
    entry whose label has probability 0 is left out, with a warning.

    Args:
        sample_weight: A weight for each row or entry. Only ratios matter, and 0 drops an entry.
        class_shifts: Fit softmax(logits / T + shift) to a multiclass task, with a shift for each
            class (Alexandari, Kundaje and Shrikumar 2020). That mends a bias towards some classes,
            and can change the top answer. It takes up to 1,831 classes, and beyond 2²⁶ logits it
            fits a uniform sample of the rows.
        preds, target, **options: See `torch_rankece.functional`.

    Returns:
        `temperature` and `shift`, of shape (num_labels,) for a multilabel task; `log_loss` and
        `scaled_log_loss`, the mean over all entries before and after; and `n`, the entries counted
        (of the label with the most). Class shifts have the shape (num_classes,) and the mean 0.

    Example:
        >>> preds, target = [[0.9, 0.1]] * 4, [0, 0, 0, 1]  # 90% sure, and right 75% of the time
        >>> fit = fit_temperature(preds, target, task="multiclass", num_classes=2)
        >>> print(f"{fit['temperature']:.2f} {fit['log_loss']:.2f} {fit['scaled_log_loss']:.2f}")
        2.00 0.65 0.56
    """
    shared, measure = Options.of("fit_temperature", options), ScalerFitMeasure(class_shifts)
    return measure.value(measure.samples(shared, preds, target, sample_weight=sample_weight))

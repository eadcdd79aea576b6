"""`TemperatureFit` is the metric class for `fit_temperature`."""

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.options.docs import with_option_docs
from .._measures.scaler_fit import ScalerFitMeasure
from .base import CalibrationMetric, MetricOptions


@with_option_docs
class TemperatureFit(CalibrationMetric[ScalerFitMeasure]):
    """Accumulate batches, and fit the temperature that `fit_temperature` would.

    The state is 8 KiB for a multiclass task, and 128 KiB for each binary label, at any number of
    samples. One all-reduce syncs it. Only `class_shifts` keeps logits, up to 256 MiB of them.

    The multiclass fit is that of Guo et al. (2017), the binary one that of Platt (1999), and the
    class shifts are those of Alexandari, Kundaje and Shrikumar (2020).

    Args:
        class_shifts: Also fit a shift for each class of a multiclass task; see `fit_temperature`.
            Shifts can change the top answer.
        **options: As in `RankECE`, without `resolution`.

    Example:
        >>> metric = TemperatureFit(task="multiclass", num_classes=2)
        >>> metric.update([[0.9, 0.1]] * 4, [0, 0, 0, 1])
        >>> print(f"{metric.compute()['temperature']:.2f}")
        2.00
    """

    higher_is_better = None

    def __init__(self, *, class_shifts: bool = False, **options: Unpack[MetricOptions]) -> None:
        self._measure = ScalerFitMeasure(class_shifts)
        super().__init__(**options)

    def update(self, preds: Tensor, target: Tensor, sample_weight: Tensor | None = None) -> None:
        """Add a batch. If it is refused, the state stays as it was.

        Args:
            preds: Probabilities, or logits with `from_logits`.
            target: The true labels.
            sample_weight: A weight for each row or entry. Only ratios matter, and 0 drops an entry.

        Example:
            >>> TemperatureFit().update([0.2, 0.7], [0, 1], sample_weight=[5, 1])
        """
        self._add(preds, target, sample_weight=sample_weight)

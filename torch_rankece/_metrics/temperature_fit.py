"""The class `TemperatureFit`."""

from torch import Tensor

from .._inputs.options.docs import with_option_docs
from .._measures.temperature import TemperatureMeasure
from .base import CalibrationMetric


@with_option_docs
class TemperatureFit(CalibrationMetric[TemperatureMeasure]):
    """The dict of `fit_temperature`, from a state that keeps no logits.

    The state is 8 KiB for a multiclass task, and 128 KiB for each binary label, at any number of
    samples. One all-reduce syncs it.

    Args:
        **options: As in `RankECE`, without `resolution`.

    Example:
        >>> metric = TemperatureFit(task="multiclass", num_classes=2)
        >>> metric.update([[0.9, 0.1]] * 4, [0, 0, 0, 1])
        >>> print(f"{metric.compute()['temperature']:.2f}")
        2.00
    """

    higher_is_better = None
    _measure = TemperatureMeasure()

    def update(self, preds: Tensor, target: Tensor, sample_weight: Tensor | None = None) -> None:
        """Add a batch. If it is refused, the state stays as it was.

        Args:
            preds: Probabilities, or logits with `from_logits`.
            target: The true labels.
            sample_weight: For each row or entry. Only ratios matter, and 0 drops an entry.

        Example:
            >>> TemperatureFit().update([0.2, 0.7], [0, 1], sample_weight=[5, 1])
        """
        self._add(preds, target, sample_weight=sample_weight)

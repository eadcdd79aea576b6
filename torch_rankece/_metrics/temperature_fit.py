"""The class `TemperatureFit`."""

from typing import Any

from torch import Tensor

from .._inputs.batch.shapes import Batch
from .._inputs.batch.units import arrange_with_units
from .._inputs.options.docs import with_option_docs
from .._measures import temperature
from .._state.samples import Samples
from .._state.stores.base import Store
from .base import CalibrationMetric


@with_option_docs
class TemperatureFit(CalibrationMetric):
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

    def _choose_store(self, resolution: int | None) -> Store:
        return temperature.temperature_store(self._options, resolution)

    def _value(self, samples: Samples) -> dict[str, Tensor]:
        return temperature.fit(samples)

    def _arrange(self, preds: Any, target: Any, sample_weight: Any = None) -> Batch:
        return arrange_with_units(self._options, preds, target, None, sample_weight)

    def update(self, preds: Tensor, target: Tensor, sample_weight: Tensor | None = None) -> None:
        """Add a batch. If it is refused, the state stays as it was.

        Args:
            preds: Probabilities, or logits with `from_logits`.
            target: The true labels.
            sample_weight: For each row or entry. Only ratios matter, and 0 drops an entry.

        Example:
            >>> TemperatureFit().update([0.2, 0.7], [0, 1], sample_weight=[5, 1])
        """
        self._add(self._arrange(preds, target, sample_weight))

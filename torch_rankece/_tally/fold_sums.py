"""The tally's counterpart for dependent or weighted samples: sums over folds and cells."""

from typing import NamedTuple

from torch import Tensor


class FoldSums(NamedTuple):
    """One binary problem. The weights w add up to 1, and the cells are in order of prediction."""

    weight: Tensor  # Σ w, (folds, cells)
    residual: Tensor  # Σ w r, likewise
    prediction: Tensor  # Σ w z, (cells,)
    square: Tensor  # Σ w r², likewise
    binned: Tensor  # Σ w r of each bin of the ECE
    entries: Tensor  # their number, (cells,)
    rows_without_id: Tensor  # these took the folds in turn
    entries_with_id: Tensor  # these went to the fold of their id's hash
    is_weighted: Tensor

    @property
    def value(self) -> Tensor:
        """Each cell's mean prediction."""
        return (self.prediction / self.weight.sum(0)).clamp(0, 1)

    @property
    def variance(self) -> Tensor:
        """Σ w v of each cell: what `square` would be on average under calibration."""
        return self.prediction * (1 - self.value)

    def canonical(self) -> "FoldSums":
        """Without empty folds and cells, and with the folds in an order given by their content.

        Seeded draws then do not depend on which fold a unit went into.
        """
        folds, cells = (self.weight.sum(dim).nonzero()[:, 0] for dim in (1, 0))
        weight, residual = (x[folds][:, cells] for x in (self.weight, self.residual))
        # Any key will do that differs between unlike folds. Irrational factors make a tie unlikely.
        mix = (cells.double() + 2).sqrt()
        order = (weight @ mix.log() + residual @ mix).argsort()
        used = {name: getattr(self, name)[cells] for name in ("prediction", "square", "entries")}
        return self._replace(weight=weight[order], residual=residual[order], **used)

"""Sums over folds and cells take the tally's place for dependent or weighted samples."""

from typing import NamedTuple

from torch import Tensor


class FoldSums(NamedTuple):
    """These are one binary problem's sums. The weights w add up to 1, and the cells rise in z."""

    weight: Tensor  # Σ w, (folds, cells)
    residual: Tensor  # Σ w r, (folds, cells)
    prediction: Tensor  # Σ w z, (cells,)
    square: Tensor  # Σ w r², (cells,)
    binned: Tensor  # Σ w r of each bin of the ECE
    entries: Tensor  # This counts the entries of each cell.
    rows_without_id: Tensor  # So many rows went to the folds in turn.
    entries_with_id: Tensor  # So many entries went to the fold of their id's hash.
    is_weighted: Tensor

    @property
    def value(self) -> Tensor:
        """Return each cell's mean prediction."""
        return (self.prediction / self.weight.sum(0)).clamp(0, 1)

    @property
    def variance(self) -> Tensor:
        """Return each cell's Σ w v, which is the expected value of `square` under calibration."""
        return self.prediction * (1 - self.value)

    def canonical(self) -> "FoldSums":
        """Drop the empty folds and cells, and sort the folds by their content.

        Seeded draws then do not depend on which fold a unit went into.
        """
        folds, cells = (self.weight.sum(dim).nonzero()[:, 0] for dim in (1, 0))
        weight, residual = (x[folds][:, cells] for x in (self.weight, self.residual))
        # Any key will do that differs between unlike folds. Irrational factors make a tie unlikely.
        mix = (cells.double() + 2).sqrt()
        order = (weight @ mix.log() + residual @ mix).argsort()
        used = {name: getattr(self, name)[cells] for name in ("prediction", "square", "entries")}
        return self._replace(weight=weight[order], residual=residual[order], **used)

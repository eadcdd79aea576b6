"""Try a temperature and class shifts on a sample of a multiclass model's logits."""

from collections.abc import Iterator
from dataclasses import replace
from statistics import NormalDist

import torch
from torch import Tensor

from .._budgets import newton_rows
from .._measures.temperature import LEAST_ROWS_A_CLASS, MAX_LOGITS
from .._state.samples import Samples
from .._state.stores.folds import FOLDS
from .._state.stores.logit_sample import LogitSampleStore, Rows, totals
from .._stats.fits import class_shifts
from .._stats.fits.binary_trial import inflation
from .._stats.fits.class_shifts import Fit
from .trials import LEAST_IN_GROUP, Share, Trial, Trials


def of_multiclass(samples: Samples[LogitSampleStore], robust: bool, by_group: bool) -> Trials:
    store = samples.store
    piece = store.as_tensor(samples.checked_data(), samples.compute_device)
    rows, (group, unit) = store.rows(piece), store.tags(piece)
    if rows.weight.count_nonzero() < 2:
        return Trials([], [])
    judge = _Judge(rows, unit.long() % FOLDS if robust else None, samples.options.top_class)
    can_shift = store.classes**2 * LEAST_ROWS_A_CLASS <= MAX_LOGITS
    fits = {x: class_shifts.fit([rows], x) for x in ((False, True) if can_shift else (False,))}
    tried = [judge.trial(shifts, [fit], torch.zeros_like(group)) for shifts, fit in fits.items()]

    # Groups that are too small for a fit of their own keep the shared one, which comes first.
    large = group[rows.weight > 0].bincount(minlength=int(group.max()) + 1) >= LEAST_IN_GROUP
    if by_group and large.any():
        chosen = (large.cumsum(0) * large)[group]
        for shifts, shared in fits.items():
            parts = (Rows._make(x[chosen == i + 1] for x in rows) for i in range(int(large.sum())))
            own = [class_shifts.fit([part], shifts) for part in parts]
            tried.append(judge.trial(shifts, [shared, *own], chosen))
    _, impossible, _ = totals([piece]).tolist()
    return Trials([replace(x, impossible=impossible > 0) for x in tried], judge.shares)


class _Judge:
    """Scores fits on the rows. For dependent rows, `fold` gives each one's set of whole units."""

    def __init__(self, rows: Rows, fold: Tensor | None, top_class: bool) -> None:
        self._n, weight = int(rows.weight.count_nonzero()), rows.weight / rows.weight.amax()
        self._rows = rows._replace(weight=weight * self._n / weight.sum())
        self._fold, self._top_class = fold, top_class
        self.shares, self._least_inflation = self._class_shares()

    def trial(self, shifts: bool, fits: list[Fit], chosen: Tensor) -> Trial:
        """`chosen` is each row's index into `fits`."""
        w, classes = self._rows.weight, self._rows.logits.shape[1]
        slope = torch.tensor([[1 / x.temperature] for x in fits], device="cpu").to(
            self._rows.logits
        )
        shift = torch.stack([x.shift for x in fits]).to(slope)
        found = []
        for span, (d, label, _) in self._chunks():
            scaled = torch.addcmul(shift[chosen[span]], slope[chosen[span]], d)
            log_p = torch.stack([d.log_softmax(1), scaled.log_softmax(1)])
            top, answer = log_p.max(2)
            p = top[..., None].exp() if self._top_class else log_p.exp()
            losses = -log_p.gather(2, label.expand(2, -1)[..., None])[..., 0]
            found.append(torch.stack([*losses, *(answer == label), ((p[1] - p[0]) ** 2).mean(1)]))
        by_row = torch.cat(found, dim=1).double().where(w > 0, 0) * w
        loss, after, accuracy, accuracy_after, moved = (by_row.sum(1) / self._n).tolist()
        inflated = 1.0
        if self._fold is not None:
            gains = w.new_zeros(FOLDS).index_add_(0, self._fold, by_row[0] - by_row[1])
            inflated = max(float(inflation(gains)), self._least_inflation)
        return Trial(
            class_shifts=shifts,
            by_group=len(fits) > 1,
            n=self._n,
            loss=loss,
            gain=loss - after,
            parameters=len(chosen.unique()) * (classes if shifts else 1),
            inflation=inflated,
            moved=moved,
            accuracy=(accuracy, accuracy_after),
        )

    def _chunks(self) -> Iterator[tuple[slice, Rows]]:
        step = newton_rows(self._rows.logits)
        for start in range(0, len(self._rows.label), step):
            span = slice(start, start + step)
            yield span, Rows._make(x[span] for x in self._rows)

    def _class_shares(self) -> tuple[list[Share], float]:
        """Those, and by how many times dependence raises the variance of the classes' counts."""
        _, label, weight = self._rows
        classes = self._rows.logits.shape[1]
        seen = weight.new_zeros(classes).index_add_(0, label, weight)
        predicted, variance, squares = weight.new_zeros(3, classes)
        by_fold = weight.new_zeros(0 if self._fold is None else FOLDS, classes, dtype=torch.float32)
        for span, (d, own, w) in self._chunks():
            p, w = d.softmax(1), w.float()
            predicted += w @ p
            variance += w @ (p * (1 - p))
            residual = p.scatter_add_(1, own[:, None], p.new_full((len(p), 1), -1))
            squares += w @ residual**2
            if self._fold is not None:
                by_fold.index_add_(0, self._fold[span], w[:, None] * residual)
        inflated = 1.0
        if self._fold is not None:
            share = weight.new_zeros(FOLDS).index_add_(0, self._fold, weight) / self._n
            spread = ((by_fold - share[:, None] * (predicted - seen)) ** 2).sum(0)
            inflated = max(float((spread.sum() / variance.sum()).nan_to_num(1, 1)), 1)
            variance = spread.maximum(inflated * variance)
        # Counts vary more than predicted if the model is overconfident, or if they are high.
        variance = variance.maximum(squares).maximum((seen - predicted).abs() * inflated)
        score = (predicted - seen) / variance.sqrt() / -NormalDist().inv_cdf(0.025 / classes)
        columns = torch.stack([predicted / self._n, seen / self._n, score.nan_to_num(0)], dim=1)
        shares = [Share(index, *x) for index, x in enumerate(columns.tolist())]
        return sorted(shares, key=lambda x: -abs(x.score)), inflated

"""This measure fits a temperature, and warns where the fit fails."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._autocast import without_autocast
from .._budgets import LABELS_FITTED_AT_ONCE
from .._inputs.batch.conversion import tensor_without_wait
from .._inputs.options.arguments import check_flag
from .._inputs.options.shared import Options
from .._state.samples import Samples
from .._state.stores import logit_grid
from .._state.stores.base import Store
from .._state.stores.logit_grid import MAX_LABELS, LogitGridStore, LogitSums
from .._state.stores.logit_sample import LogitSampleStore, totals
from .._state.stores.softmax_loss import MASKED_FROM, SoftmaxLossStore, SoftmaxSums
from .._state.stores.weights import check_weights
from .._stats.fits import class_shifts, platt, temperature
from .._stats.fits.temperature import MAX_TEMPERATURE
from .._warnings import listed, warn, warn_once
from .measure import Measure

PAIR_KEYS = ("temperature", "shift")
LOSS_KEYS = ("log_loss", "scaled_log_loss")
KEYS = (*PAIR_KEYS, *LOSS_KEYS, "n")

_IDENTITY = "so the temperature is 1 and the shift 0"
_WARNINGS = {
    "all right": (
        "Every label has the largest logit of its row, alone or in a tie. No temperature is "
        f"then best, {_IDENTITY}. Fit on more data, which the model was not trained on."
    ),
    "no better than chance": (
        "The predictions are no better than chance, and no positive temperature is best, "
        f"{_IDENTITY}. Check that the model is trained, and that the labels belong to the "
        "predictions."
    ),
    "beyond the range": (
        f"The best temperature lies outside the range from 1/{MAX_TEMPERATURE:g} to "
        f"{MAX_TEMPERATURE:g}, so the nearer end is given. Check that the labels belong to these "
        "predictions. If they do, divide the model's logits by that number, and fit again."
    ),
}


MAX_LOGITS = 2**26  # A fit with class shifts keeps at most so many logits, which take 256 MiB.
LEAST_ROWS_A_CLASS = 20  # With fewer rows, a class's shift is mostly noise.


@dataclass(frozen=True)
class TemperatureMeasure(Measure[Store]):
    class_shifts: bool = False

    def __post_init__(self) -> None:
        check_flag("class_shifts", self.class_shifts)

    def shifts_classes(self, options: Options) -> bool:
        """Return whether to fit class shifts. Binary and multilabel fits always have a shift."""
        return self.class_shifts and options.task == "multiclass"

    def store(self, options: Options, resolution: int | None = None) -> Store:
        if resolution is not None:
            raise ValueError("A temperature's state has a limit of its own. Leave resolution out.")
        if self.shifts_classes(options):
            return _sample_store(options.columns)
        if options.task == "multiclass":
            return SoftmaxLossStore(1)
        if options.num_problems > MAX_LABELS:
            raise ValueError(
                f"A temperature keeps 128 KiB for each label, and takes at most {MAX_LABELS:,}; "
                f"got {options.num_problems:,}. Fit fewer labels at a time."
            )
        return LogitGridStore(options.num_problems)

    @without_autocast()
    def value(self, samples: Samples[Store]) -> dict[str, Tensor]:
        data = samples.checked_data()
        if isinstance(samples.store, LogitSampleStore):
            values = _with_shifts(samples.store, data)
        else:
            values = (_multiclass if samples.options.task == "multiclass" else _binary)(data[0])
        if (n := int(values[-1])) < 2:
            warn(f"A temperature needs at least two samples; got {n}, so the result is NaN.")
            values = [*(x * math.nan for x in values[:-1]), values[-1]]
        if samples.options.task == "binary":
            values = [x.reshape(()) for x in values]
        return dict(zip(KEYS, map(samples.to_result_device, values), strict=True))


def _sample_store(classes: int) -> LogitSampleStore:
    if (rows := MAX_LOGITS // classes) < LEAST_ROWS_A_CLASS * classes:
        raise ValueError(
            f"class_shifts=True keeps at most {MAX_LOGITS:,} logits. With {classes:,} classes that "
            f"is {rows:,} rows, and a shift needs {LEAST_ROWS_A_CLASS} rows for each class, so it "
            f"takes at most {math.isqrt(MAX_LOGITS // LEAST_ROWS_A_CLASS):,} classes. Leave "
            "class_shifts out to fit a temperature alone."
        )
    return LogitSampleStore(1, classes, rows)


def _with_shifts(store: LogitSampleStore, data: list[Tensor]) -> list[Tensor]:
    n, impossible, bad = totals(data).tolist()
    _check(bad, 0, impossible)
    if n > store.limit:
        warn_once(
            "sampled logits",
            f"class_shifts=True keeps at most {store.limit:,} rows of logits, so the fit and its "
            f"losses are those of a uniform sample of the {n:,} rows. Nothing need be done.",
        )
    found = class_shifts.Fit(1, torch.zeros(store.classes, device="cpu"), 0, 0, "fitted")
    if n >= 2:
        found = class_shifts.fit(list(map(store.rows, store.sample(data))))
    if found.outcome != "fitted":
        warn_once(found.outcome, _WARNINGS[found.outcome])
    numbers = [found.temperature, found.log_loss, found.scaled_log_loss, n]
    t, *others = tensor_without_wait(numbers, torch.float64, data[0].device)
    return [t, found.shift.to(t), *others]


def _multiclass(state: Tensor) -> list[Tensor]:
    sums = SoftmaxSums.of(state.cpu())
    _check(
        float(sums.bad_weights),
        float(sums.log_partition.max() - sums.label_logit),
        float(sums.impossible),
    )
    n, values = float(sums.entries.sum()), [math.nan] * 4
    if n >= 2:
        found = temperature.fit(sums)
        values = [found.temperature, 0, found.log_loss, found.scaled_log_loss]
        if found.outcome != "fitted":
            warn_once(found.outcome, _WARNINGS[found.outcome])
    return list(tensor_without_wait([*values, n], torch.float64, state.device))


def _binary(state: Tensor) -> list[Tensor]:
    sums = LogitSums(*state)
    bad, impossible = (
        sums.entries[..., i].sum() for i in (logit_grid.BAD_WEIGHT, logit_grid.IMPOSSIBLE)
    )
    _check(*torch.stack([bad, sums.weight.sum() + sums.square.sum(), impossible]).tolist())
    n, weight = (x[..., : logit_grid.CERTAIN + 1].sum((1, 2)) for x in (sums.entries, sums.weight))
    parts = [platt.fit(LogitSums(*part)) for part in state.split(LABELS_FITTED_AT_ONCE, dim=1)]
    found = platt.Fit._make(map(torch.cat, zip(*parts, strict=True)))
    if unfitted := (~found.fitted & (n.max() >= 2)).nonzero()[:, 0].tolist():
        which = f" for the labels {listed(unfitted)}" if len(n) > 1 else ""
        warn_once(
            "no Platt fit",
            f"No positive, finite temperature is best{which}, {_IDENTITY}. That happens where only "
            "one outcome occurs, or the predictions are all equal, all certain, or no better than "
            "chance.",
        )
    if rare := found.too_few.nonzero()[:, 0].tolist():
        which = f" for the labels {listed(rare)}" if len(n) > 1 else ""
        warn_once(
            "rare labels",
            f"There are too few positives, or too few negatives{which}: the fit was no better "
            f"than none, {_IDENTITY}. Fit on data with at least {platt.ENOUGH_OF_EACH} of each.",
        )
    losses = (x.sum() / weight.sum() for x in (found.loss, found.scaled_loss))
    return [found.temperature, found.shift, *losses, n.max()]


def _check(bad_weights: float, total: float, impossible: float) -> None:
    check_weights(bad_weights, total)
    if impossible:
        warn_once(
            "impossible labels",
            f"{impossible:,.0f} entries give their label a probability of 0, and so have an "
            "infinite loss at any temperature. They are left out. A logit that lies "
            f"{MASKED_FROM:,.0f} or more below its row's largest counts as masked, with that "
            "probability. If the probabilities were rounded, pass the logits instead, with "
            "from_logits=True.",
        )

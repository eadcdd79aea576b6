"""Fit the temperature that a scaler applies, and warn where the fit fails."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._autocast import without_autocast
from .._budgets import LABELS_FITTED_AT_ONCE
from .._fit import class_shifts, temperature
from .._inputs.conversion import Values, tensor_without_wait
from .._inputs.options import Options, SharedOptions, check_flag, with_option_docs
from .._state.logit_sample import LEAST_ROWS_A_CLASS, MAX_LOGITS, LogitSampleStore, totals
from .._state.samples import Samples
from .._state.softmax_loss import MASKED_FROM, SoftmaxLossStore, SoftmaxSums
from .._state.store import Store, check_weights
from .._stats.measure import Measure
from .._warnings import listed, warn, warn_once
from . import platt
from .platt import BAD_WEIGHT, CERTAIN, IMPOSSIBLE, MAX_LABELS, LogitGridStore, LogitSums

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
    "beyond the range": temperature.BEYOND_THE_RANGE,
}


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
    found = class_shifts.Solution(1, torch.zeros(store.classes, device="cpu"), 0, 0)
    if n >= 2:
        pieces = list(map(store.rows, store.sample(data)))
        has_best = not all(map(class_shifts.all_right, pieces))
        found = class_shifts.solve(pieces, slope=has_best, shifts=has_best)
        if not has_best or found.slope <= class_shifts.LEAST_SLOPE:
            outcome = "no better than chance" if has_best else "all right"
            warn_once(outcome, _WARNINGS[outcome])
            found = found._replace(slope=1, shift=found.shift.zero_(), loss=found.first_loss)
    numbers = [1 / found.slope, found.first_loss, found.loss, n]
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
    bad, impossible = (sums.entries[..., i].sum() for i in (BAD_WEIGHT, IMPOSSIBLE))
    _check(*torch.stack([bad, sums.weight.sum() + sums.square.sum(), impossible]).tolist())
    n, weight = (x[..., : CERTAIN + 1].sum((1, 2)) for x in (sums.entries, sums.weight))
    parts = [
        platt.fit_platt(LogitSums(*part)) for part in state.split(LABELS_FITTED_AT_ONCE, dim=1)
    ]
    found = platt.PlattFit._make(map(torch.cat, zip(*parts, strict=True)))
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
            f"The fit leaves out {impossible:,.0f} of the entries, whose label has a probability "
            "of 0, and so an infinite loss at any temperature. A logit that lies "
            f"{MASKED_FROM:,.0f} or more below its row's largest counts as masked, with that "
            "probability. If the probabilities were rounded, pass the logits instead, with "
            "from_logits=True.",
        )


# A fitted temperature remembers how many logits a row had, so that a scaler can check a layer.
#
# The number is an attribute of the `temperature` tensor. A key of its own would end up in users'
# logs, and a subclass of dict would keep a saved fit from loading with `weights_only=True`.


_ATTRIBUTE = "_fitted_classes"


class ScalerFitMeasure(TemperatureMeasure):
    """The fit of a temperature, with its number of classes noted for `TemperatureScaler`."""

    def value(self, samples: Samples[Store]) -> dict[str, Tensor]:
        fit, options = super().value(samples), samples.options
        if options.task != "binary":
            note_classes(fit, options.columns)
        elif samples.entries_per_row == 1:  # Several entries may each have an output of their own.
            note_classes(fit, 2)
        return fit


def note_classes(fit: Mapping[str, Tensor], classes: int | None) -> None:
    """Record on a fit the number of classes or labels that it was made for."""
    setattr(fit["temperature"], _ATTRIBUTE, classes)


def classes_of(fit: Mapping[str, Any]) -> int | None:
    """Return the number of classes or labels that a fit was made for, or None if it is unknown."""
    return getattr(fit["temperature"], _ATTRIBUTE, None)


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

"""Turn a sample of predictions into the record of its calibration."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._inputs.batch import Batch
from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions, with_option_docs
from .._inputs.shapes import arrange_with_units
from .._inputs.values import validated
from .._state.samples import Samples
from .._state.softmax_loss import MASKED_FROM
from .._warnings import listed, warn
from . import figures, formula, misfits
from .calibration import Calibration, calibration_of
from .choice import Choice, choose, score
from .class_shifts import LEAST_SLOPE
from .methods import (
    MATRIX_CLASSES,
    WITHOUT_SHIFTS,
    FitRows,
    Logits,
    Map,
    Method,
    most_general,
    requested,
    weight_shares,
)
from .record import Record
from .sample import FitStore, Sampled, is_wide
from .temperature import BEYOND_THE_RANGE, MAX_TEMPERATURE

_KEEPS_MOST = 0.5  # A fit with at least this slope does not wipe out what a model has learnt.


class MisfitError(ValueError):
    """The data plainly does not belong to the model, so its fit must not go into the weights."""


def candidates(method: object, options: Options) -> tuple[Method, ...]:
    """Check the argument `method`, and return those of its methods that suit the task."""
    methods = requested(method)
    if is_wide(options):
        suited = tuple(x for x in methods if x in WITHOUT_SHIFTS)
        limit = f"With {options.columns:,} classes only a temperature can be fitted"
    else:
        mixes = options.task == "multiclass" and options.columns in MATRIX_CLASSES
        suits = {"matrix": mixes, "spline": options.task != "multilabel"}
        suited = tuple(x for x in methods if suits.get(x, True))
        limit = (
            f"A matrix needs a multiclass task with {MATRIX_CLASSES[0]} to {MATRIX_CLASSES[-1]} "
            "classes, and a multilabel task gets no spline"
        )
    if not suited:
        raise ValueError(f"method={method!r} does not suit this task. {limit}. Pass method='auto'.")
    return suited


class Form(NamedTuple):
    """What the batches were like, beyond what their options say."""

    is_distribution: bool  # A binary task may come with a column for each of its two classes.
    clustered: bool  # Entries may share a row or a cluster.

    @classmethod
    def of(cls, batch: Batch) -> "Form":
        return cls(batch.is_distribution, batch.cluster is not None or batch.entries_per_row > 1)


class _Fitted(NamedTuple):
    problem: FitRows
    choice: Choice
    before: list[figures.Measured]
    after: list[figures.Measured]


def fit(
    samples: Samples[FitStore],
    form: Form,
    methods: Sequence[Method],
    not_held: Sequence[Method] = (),
    *,
    is_auto: bool = False,
    to_fold: bool = False,
) -> Record:
    """Choose among `methods`. Those that the model cannot hold, `not_held`, are only compared.

    `is_auto` says that the user named no method. A fit that is made `to_fold` raises `MisfitError`
    if the labels are in another order, or if it is no better than chance.
    """
    options, sampled = samples.options, Sampled.of(samples)
    _check(options, sampled, methods)
    warned, fits, unfitted = list(_doubts(options, sampled, to_fold)), {}, {}
    for label, (rows, unit) in enumerate(zip(sampled.problems, sampled.units, strict=True)):
        if len(unit):
            problem, cluster = rows.with_floor(), unit if form.clustered else None
            choice = choose(problem, cluster, methods, not_held, is_auto=is_auto)
            if to_fold and (cause := _no_better_than_chance(problem, unit, choice)):
                unfitted[label], choice = cause, choose(problem, cluster, ["none"])
            plain = cluster is None and bool((problem.weight == problem.weight[0]).all())
            found = figures.before_and_after(options, problem, None if plain else unit, choice)
            fits[label] = _Fitted(problem, choice, *found)
    if len(unfitted) == len(fits):
        raise MisfitError(next(iter(unfitted.values())))
    warned += _limits(options, next(iter(fits.values())), list(unfitted))
    for text in warned:
        warn(text)
    return _record(
        options, form, sampled, fits, (*_notes(options, sampled, fits, methods), *warned)
    )


def _record(
    options: Options, form: Form, sampled: Sampled, fits: dict[int, _Fitted], notes: tuple[str, ...]
) -> Record:
    maps = [fits[k].choice.map if k in fits else Map.identity(2) for k in range(len(sampled.units))]
    before = [x for fitted in fits.values() for x in fitted.before]
    after = [x for fitted in fits.values() for x in fitted.after]
    classes = list(fits if options.task == "multilabel" else range(options.columns))
    has_columns = form.is_distribution or options.task != "binary"
    changed = 0 if options.is_confidence else sum(map(_changed, fits.values()))
    return Record(
        task=options.task,
        from_logits=options.from_logits,
        class_dim=(options.class_dim or 1) if has_columns else None,
        method=most_general(x.choice.method for x in fits.values()),
        **_parameters(options, maps),
        before=figures.averaged(before),
        after=figures.averaged(after),
        held_out=all(x.choice.is_held_out for x in fits.values()),
        changed=changed / sum(map(len, sampled.units)),
        notes=notes,
        folded_into=None,
        is_confidence=options.is_confidence,
        new_range=figures.new_range(fits[0].problem, maps[0]) if options.task == "binary" else None,
        bins=figures.worst_bins(before, after, classes if options.per_class else None),
    )


def _check(options: Options, sampled: Sampled, methods: Sequence[Method]) -> None:
    if not sampled.seen:
        raise ValueError(
            "There are no samples to fit: the data is empty, or every entry is ignored, masked or "
            "has the weight 0."
        )
    if options.task != "multilabel" and not any(map(sampled.problems[0].allows, methods)):
        raise ValueError(
            "Every label is the same, so a shift would learn only to give that answer. Pass "
            "method='auto' or 'temperature', or fit on data with more than one label."
        )


def _doubts(options: Options, sampled: Sampled, to_fold: bool) -> Iterator[str]:
    """Yield a warning for each thing that is wrong with the data."""
    if sampled.masked:
        yield (
            f"The fit and its figures leave out {sampled.masked:,} of the entries, because their "
            f"label is masked: its logit is {MASKED_FROM:,.0f} or more below the largest. No "
            "calibration can give such a label a chance."
        )
    problem = sampled.problems[0]
    if options.task == "multilabel" or not isinstance(problem, Logits):
        return
    if not options.is_confidence and (order := misfits.another_order(problem, sampled.units[0])):
        if to_fold:
            raise MisfitError(order)
        yield order
    if filler := misfits.filler(problem):
        yield filler


def _limits(options: Options, fitted: _Fitted, unfitted: list[int]) -> Iterator[str]:
    """Yield a warning for each thing that kept the fit from being the best."""
    choice = fitted.choice
    if unfitted:
        yield f"Labels {listed(unfitted)}: The fit was no better than chance, so it is left out."
    if choice.absent and options.task != "multilabel" and not options.is_confidence:
        yield (
            f"No label is of the classes {listed(list(choice.absent))}, though the predictions "
            "expect some, so only methods that change no decision were tried. Fit on data that has "
            "every class. If those classes are truly gone, name the method."
        )
    at_an_end = math.isclose(abs(math.log(choice.map.slope)), math.log(MAX_TEMPERATURE))
    if at_an_end and not isinstance(fitted.problem, Logits):
        yield BEYOND_THE_RANGE


def _no_better_than_chance(problem: FitRows, unit: Tensor, choice: Choice) -> str | None:
    """Describe a fit that flattens the logits, and is within a standard error of ignoring them."""
    if choice.map.slope >= _KEEPS_MOST and choice.map.matrix is None:
        return None
    share = weight_shares(problem)
    chance = torch.full_like(share, math.log(problem.classes))
    if isinstance(problem, Logits):
        label, options = problem.label.cpu(), (~formula.is_masked(problem.logits)).sum(1)
        of_rates = -label.bincount(share.cpu()).log()[label].to(share)
        chance = options.double().log() if choice.map.keeps_answers else of_rates
    lead = score(chance, choice.losses, share, unit.unique(return_inverse=True)[1])
    if lead.gain > lead.error and choice.map.slope > LEAST_SLOPE:
        return None
    return (
        f"On this data the fit is no better than chance: its log loss is {lead.loss:.3f}, and "
        f"guessing gives {lead.loss + lead.gain:.3f}. It would wipe out what the model has learnt. "
        "Check that the model is trained, that it gets its usual input, and that the labels belong "
        "to that input."
    )


def _parameters(options: Options, maps: list[Map]) -> dict[str, Any]:
    temperature = 1 / torch.tensor([x.slope for x in maps], dtype=torch.float64, device="cpu")
    _, shift, matrix, floor, spline = maps[0]
    own = slice(None) if options.task == "multilabel" else 0
    if options.task != "multiclass":
        shift = torch.stack([x.shift[1] - x.shift[0] for x in maps])[own]
        floor = torch.stack([0 * x.shift if x.floor is None else x.floor for x in maps])[own]
    floor = floor if floor is not None and floor.any() else None
    linear = {"temperature": temperature[own], "shift": shift, "matrix": matrix}
    return linear | {"floor": floor, "floor_is_bound": floor is not None, "spline": spline}


def _changed(fitted: _Fitted) -> int:
    """Count the rows whose answer the calibration changes."""
    problem, choice = fitted.problem, fitted.choice
    if choice.map.keeps_answers or not isinstance(problem, Logits):
        return 0
    return int((problem.answers(choice.map) != problem.logits.argmax(1)).sum())


def _notes(
    options: Options, sampled: Sampled, fits: dict[int, _Fitted], methods: Sequence[Method]
) -> Iterator[str]:
    """Yield a sentence for each thing that limited the fit, or that qualifies its figures."""

    def note(text: str, labels: list[int]) -> Iterator[str]:
        if labels:
            yield f"Labels {listed(labels)}: {text}" if options.task == "multilabel" else text

    yield from note(
        "There were no samples, so nothing was fitted.",
        [k for k in range(len(sampled.units)) if k not in fits],
    )
    yield from note(
        "All the samples come from one row or cluster, so none could be held out. Pass more rows.",
        [k for k, x in fits.items() if not x.choice.is_held_out],
    )
    shifts = [x for x in methods if x in ("shift", "temperature_shift")]
    yield from note(
        "Every sample has the same label, so no shift was tried.",
        [k for k, x in fits.items() if shifts and not x.problem.allows(shifts[0])],
    )
    yield from note(
        "Every answer is right, so no temperature could be fitted. Fit on more data that the model "
        "was not trained on.",
        [k for k, x in fits.items() if x.problem.right(Map.identity(x.problem.classes)).all()],
    )
    yield from note(
        "The predictions were no better than chance, so they all become nearly the same.",
        [k for k, x in fits.items() if x.choice.map.slope <= LEAST_SLOPE],
    )
    if wrong := sum(
        x.problem.certain_and_wrong for x in fits.values() if isinstance(x.problem, Logits)
    ):
        yield (
            f"In {wrong:,} of the predictions the outcome had a probability of exactly 0. To keep "
            "the log loss finite, each 0 or 1 is moved at most halfway to the nearest other "
            "prediction."
        )
    if (kept := sum(map(len, sampled.units))) < sampled.seen:
        yield f"The fit and its figures use a random {kept:,} of the {sampled.seen:,} predictions."
    if better := [x.choice for x in fits.values() if x.choice.better is not None]:
        method = most_general(x.better for x in better if x.better is not None)
        yield (
            f"The method {method!r} would do clearly better, but this model cannot hold it. To use "
            "it, call calibrate with fold=False, and put the result's as_module() after the model."
        )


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
    Berta, Holzmüller, Jordan and Bach 2025). "spline" follows the best of those with a rising,
    piecewise linear curve. Multilabel tasks get no spline, and beyond 1,831 classes only a
    temperature is fitted.

    A probability of exactly 0 or 1 is moved at most halfway to the nearest other prediction, in
    the fit and wherever it is applied. Among three or more classes, a 0 stays 0 if none came true.
    An entry whose label has a masked logit is left out, with a warning. Labels that seem to be in
    another order than the columns draw a warning too.

    Args:
        method: One method, a list to choose from, or "auto" for all. The choice is the simplest
            method whose five-fold cross-validated log loss is about as good as the best. Pass
            ["none", "temperature"] if no decision may change. "auto" changes none either, and
            warns, if a class never occurs though the predictions expect it.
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
    return calibration_of(fit(samples, Form.of(batch), methods, is_auto=method == "auto"))

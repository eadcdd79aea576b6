"""Turn a sample of predictions into the record of its calibration."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import fmean
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._inputs.batch import Batch
from .._inputs.conversion import Values
from .._inputs.options import Options, SharedOptions, with_option_docs
from .._inputs.shapes import arrange_with_units
from .._inputs.values import validated
from .._reports.calibration_report import ReportMeasure
from .._reports.robust_report import RobustMeasure
from .._state.samples import Samples
from .._state.softmax_loss import MASKED_FROM
from .._warnings import CalibrationWarning, listed, warn
from .calibration import Calibration, calibration_of
from .choice import Choice, choose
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


def candidates(method: object, options: Options) -> tuple[Method, ...]:
    """Check the argument `method`, and return those of its methods that suit the task."""
    methods = requested(method)
    if is_wide(options):
        suited = tuple(x for x in methods if x in WITHOUT_SHIFTS)
        limit = f"With {options.columns:,} classes only a temperature can be fitted"
    else:
        mixes = options.task == "multiclass" and options.columns in MATRIX_CLASSES
        suited = tuple(x for x in methods if mixes or x != "matrix")
        limit = (
            f"It needs a multiclass task with {MATRIX_CLASSES[0]} to {MATRIX_CLASSES[-1]} classes"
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
    before: dict[str, float]
    after: dict[str, float]


def fit(
    samples: Samples[FitStore],
    form: Form,
    methods: Sequence[Method],
    not_held: Sequence[Method] = (),
) -> Record:
    """Choose among `methods`. Those that the model cannot hold, `not_held`, are only compared."""
    options, sampled = samples.options, Sampled.of(samples)
    _check(options, sampled, methods)
    fits = {
        label: _fit(options, problem, unit, form.clustered, methods, not_held)
        for label, (problem, unit) in enumerate(zip(sampled.problems, sampled.units, strict=True))
        if len(unit)
    }
    maps = [fits[k].choice.map if k in fits else Map.identity(2) for k in range(len(sampled.units))]
    keys = [
        key
        for key in next(iter(fits.values())).before
        if all(key in x.before for x in fits.values())
    ]
    before, after = (
        averaged([{key: getattr(x, when)[key] for key in keys} for x in fits.values()])
        for when in ("before", "after")
    )
    return Record(
        task=options.task,
        from_logits=options.from_logits,
        class_dim=(options.class_dim or 1)
        if form.is_distribution or options.task != "binary"
        else None,
        method=most_general(x.choice.method for x in fits.values()),
        **_parameters(options, maps),
        before=before,
        after=after,
        held_out=all(x.choice.is_held_out for x in fits.values()),
        changed=sum(map(_changed, fits.values())) / sum(map(len, sampled.units)),
        notes=tuple(_notes(options, sampled, fits, methods)),
    )


def _check(options: Options, sampled: Sampled, methods: Sequence[Method]) -> None:
    if sampled.masked:
        warn(_masked(sampled.masked))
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


def _fit(
    options: Options,
    problem: FitRows,
    unit: Tensor,
    clustered: bool,
    methods: Sequence[Method],
    not_held: Sequence[Method],
) -> _Fitted:
    choice = choose(problem, unit if clustered else None, methods, not_held)
    plain = not clustered and bool((problem.weight == problem.weight[0]).all())
    measured = partial(figures, options, problem, None if plain else unit)
    identity = Map.identity(problem.classes)
    before = measured(lambda value: value(problem, identity))
    if isinstance(problem, Logits) and problem.certain_and_wrong:
        losses = problem.losses(identity._replace(floor=problem.floor()))
        before["log_loss"] = float(weight_shares(problem) @ losses)
    after = before if choice.method == "none" else measured(partial(choice.held_out, problem))
    return _Fitted(problem, choice, before, after)


def _parameters(options: Options, maps: list[Map]) -> dict[str, Any]:
    temperature = 1 / torch.tensor([x.slope for x in maps], dtype=torch.float64, device="cpu")
    if options.task == "multiclass":
        _, shift, matrix, floor = maps[0]
        return {"temperature": temperature[0], "shift": shift, "matrix": matrix, "floor": floor}
    shift = torch.stack([x.shift[1] - x.shift[0] for x in maps])
    floor = torch.stack([0 * x.shift if x.floor is None else x.floor for x in maps])
    own = 0 if options.task == "binary" else slice(None)
    floor = None if options.from_logits else floor[own]
    return {"temperature": temperature[own], "shift": shift[own], "matrix": None, "floor": floor}


def _changed(fitted: _Fitted) -> int:
    """Count the rows whose answer the calibration changes."""
    problem, choice = fitted.problem, fitted.choice
    if choice.method in WITHOUT_SHIFTS or not isinstance(problem, Logits):
        return 0
    return int((problem.answers(choice.map) != problem.logits.argmax(1)).sum())


def _masked(count: int) -> str:
    return (
        f"The fit and its figures leave out {count:,} of the entries, because their label is "
        f"masked: its logit is {MASKED_FROM:,.0f} or more below the largest. No calibration can "
        "give such a label a chance."
    )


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
        [k for k, x in fits.items() if _all_right(x.problem)],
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
            "the log loss finite, each 0 or 1 counts as halfway to the nearest other prediction."
        )
    if sampled.masked:
        yield _masked(sampled.masked)
    if (kept := sum(map(len, sampled.units))) < sampled.seen:
        yield f"The fit and its figures use a random {kept:,} of the {sampled.seen:,} predictions."
    if better := [x.choice for x in fits.values() if x.choice.better is not None]:
        method = most_general(x.better for x in better if x.better is not None)
        yield (
            f"The method {method!r} would do clearly better, but this model cannot hold it. To use "
            "it, call calibrate with fold=False, and apply the result to the model's logits."
        )


def _all_right(problem: FitRows) -> bool:
    return bool(problem.right(Map.identity(problem.classes)).all())


# This gives a value for each row of a problem, from a function of some rows and their map.
EachRow = Callable[[Callable[[FitRows, Map], Tensor]], Tensor]


def figures(
    options: Options, problem: FitRows, unit: Tensor | None, each_row: EachRow
) -> dict[str, float]:
    """Measure the rows as the reports would. `unit` is None for independent, unweighted rows."""
    share = weight_shares(problem)
    right = each_row(lambda rows, fitted: rows.right(fitted))
    if options.top_class or not isinstance(problem, Logits):
        pairs = [(each_row(lambda rows, fitted: rows.confidence(fitted)), right)]
    else:
        probabilities = each_row(_probabilities)
        classes = range(problem.classes) if options.task == "multiclass" else [1]
        pairs = [(probabilities[:, k], problem.label == k) for k in classes]
    return {
        "log_loss": float(share @ each_row(lambda rows, fitted: rows.losses(fitted))),
        **averaged([_errors(p, y, unit, share) for p, y in pairs]),
        "accuracy": float(share @ right.double()),
    }


def averaged(values: list[dict[str, float]]) -> dict[str, float]:
    return {key: fmean(x[key] for x in values) for key in values[0]}


def _probabilities(rows: FitRows, fitted: Map) -> Tensor:
    assert isinstance(rows, Logits)
    return rows.each_row(fitted, lambda logits, _: logits.to(torch.float64).softmax(1))


def _errors(p: Tensor, y: Tensor, unit: Tensor | None, weight: Tensor) -> dict[str, float]:
    keys = ["multiscale_ece", "ece", *(["rank_ece"] if unit is None else [])]
    measure = (ReportMeasure if unit is None else RobustMeasure)(keys=keys)
    units = {} if unit is None else {"cluster": unit, "sample_weight": weight}
    with warnings.catch_warnings():  # The reports' warnings are of p-values and intervals.
        warnings.simplefilter("ignore", CalibrationWarning)
        found = measure.value(measure.samples(Options(), p, y, **units))
    return {key: float(found[key]) for key in keys}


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
    Berta, Holzmüller, Jordan and Bach 2025). Beyond 1,831 classes only a temperature is fitted.

    A probability of exactly 0 or 1 stands halfway to the nearest other prediction, in the fit and
    wherever a fit is applied. An entry whose label has a masked logit is left out, with a warning.

    Args:
        method: One method, a list to choose from, or "auto" for all. The choice is the simplest
            method whose five-fold cross-validated log loss is about as good as the best. Pass
            ["none", "temperature"] if no decision may change.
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
    return calibration_of(fit(samples, Form.of(batch), methods))

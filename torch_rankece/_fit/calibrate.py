"""Calibrate a model in one call."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
from torch import nn
from typing_extensions import Unpack

from .._distributed.ranks import Ranks
from .._inputs.options import Options, SharedOptions, check_flag, with_option_docs
from .._steps import running
from .._steps.running import STEP, DataModule, Step, copied, device_of, evaluating, unwrapped
from .._warnings import warn
from . import fit, layers, refusals
from .calibration import Calibration, calibration_of
from .collecting import Batches, LogitCollector, PassWarned, batches
from .layers import Affine, Layer
from .methods import Method
from .probing import Holder, Prober, watching
from .record import Record

_USUAL_TEMPERATURES = 10  # A larger one more often means wrong input than an overfitted model.


class CalibrateOptions(SharedOptions, total=False):
    process_group: Any
    sync_on_compute: bool


@with_option_docs
def calibrate(
    model: nn.Module,
    loader: Iterable[Any] | DataModule,
    *,
    method: Literal["auto"] | Method | Sequence[Method] = "auto",
    fold: bool = True,
    step: Step | None = None,
    **options: Unpack[CalibrateOptions],
) -> Calibration:
    """Fit a calibration on data that the model was not trained on, and fold it into the weights.

    The model runs once over the loader, in eval mode and without gradients. The fit is that of
    `functional.fit_calibration`, among the methods that the model can hold. Only the values of one
    layer's parameters change, so the model is saved, loaded and exported as before.

    The layer is found by trying, and the logits of the first and the last batch are checked with
    the real fit in it. A model that cannot hold the fit, or in which more than the logits would
    change, is refused and stays bit for bit as it was. `fold=False` and the result's `as_module()`
    serve any model. Under `torch.distributed` every rank must make the call, and all get one fit.

    The methods are those of Guo et al. (2017), Platt (1999) and Berta, Holzmüller, Jordan and Bach
    (2025). The rule that chooses among them is this package's own (docs/methods/fits.md), and so is
    the search for the layer (docs/guide/fix.md).

    Args:
        model: Any module that returns logits, as a tensor or under the name "logits".
        loader: Any iterable of batches, or a `LightningDataModule`, whose validation loader is
            read. A batch is a tuple `(input, target, ...)`, or a mapping with "labels" beside the
            model's arguments, as Hugging Face's are. Lightning's batch hooks are applied to it.
        method: One method, a list to choose from, or "auto" for all. See `fit_calibration`.
        fold: Whether to change the model. If not, apply the result, or its `as_module()`, to the
            model's logits. Only then is a spline among the methods.
        step: For other models and batches, a function `step(model, batch)` that moves the batch to
            the device and returns `(logits, target)`. It may return a mapping with those two keys
            instead, and add "cluster" and "sample_weight". Like a `validation_step`, it gets the
            batch after any batch hooks.
        from_logits: True by default. A model that returns probabilities needs False, and
            `fold=False`.
        **options: See `torch_rankece.functional`, without `from_logits`.

    Returns:
        A `Calibration`. Print it to read what was fitted, what it gains and which layer holds it.

    Raises:
        ValueError: If the input is bad, or no layer can hold the fit. The message names the cause.

    Example:
        >>> import torch
        >>> model = torch.nn.Sequential(torch.nn.Linear(1, 1, bias=False))
        >>> _ = torch.nn.init.constant_(model[0].weight, 3.0)  # 95% sure, and right 75% of the time
        >>> loader = [(torch.ones(4, 1), torch.tensor([1, 1, 1, 0]))] * 100
        >>> result = calibrate(model, loader)
        >>> print(result.folded_into, f"{model(torch.ones(1)).sigmoid().item():.2f}")
        0 0.75
    """
    shared = Options.of("calibrate", {"from_logits": True, **options}, CalibrateOptions)
    methods, sync = fit.candidates(method, shared), options.get("sync_on_compute", True)
    check_flag("fold", fold)
    check_flag("sync_on_compute", sync)
    _check_arguments(model, loader, step)
    model, ranks = unwrapped(model), Ranks.of(options.get("process_group"), sync, device_of(model))
    is_sharded = layers.is_sharded(model)
    if fold and not shared.from_logits:
        raise refusals.probabilities("With from_logits=False there are no logits to fold into.")
    if fold and is_sharded:
        cause = "The model's weights are sharded, so no rank holds a whole layer."
        raise refusals.refusal(cause, "Load the whole model, and calibrate that")
    pairs = batches(model, loader, ranks, sync)
    # What a sharded model sets up in its first run must stay.
    undoing = layers.without_trace(nn.Module() if is_sharded else model)
    with PassWarned().active(), evaluating(model), closing(pairs), undoing as changed:
        run = _Run(model, LogitCollector(model, loader, step, shared), methods, ranks, pairs)
        record = run.result(fold, is_sharded, is_auto=method == "auto")
        if record.folded_into is not None:
            changed.add(layers.named(model, record.folded_into))
    return calibration_of(record)


def _check_arguments(model: object, loader: object, step: object) -> None:
    if not isinstance(model, nn.Module):
        raise ValueError(
            f"model must be a torch.nn.Module; got a {type(model).__name__}. If you have only "
            "predictions, use torch_rankece.functional.fit_calibration."
        )
    is_iterable = isinstance(loader, Iterable) or hasattr(loader, "__getitem__")
    if not (is_iterable or running.is_data_module(loader)):
        raise ValueError(f"loader must be an iterable of batches; got a {type(loader).__name__}.")
    if step is not None and not callable(step):
        raise ValueError(f"step must be a function, as in {STEP}; got {step!r:.100}.")


class _Run:
    """The stages of one call. The ranks meet after each of them."""

    def __init__(
        self,
        model: nn.Module,
        collector: LogitCollector,
        methods: Sequence[Method],
        ranks: Ranks,
        pairs: Batches,
    ) -> None:
        self._model, self._collector, self._methods = model, collector, methods
        self._ranks, self._pairs = ranks, pairs
        self._prober: Prober | None = None  # A rank without a batch has none.
        self._last: Any = None  # the last batch with logits, unless that is the first

    def result(self, fold: bool, is_sharded: bool, is_auto: bool) -> Record:
        holder = None
        if fold and set(self._methods) != {"none"}:
            holder = self._common_holder(self._ranks.each(self._read_first_batch))
        elif is_sharded:
            self._read_in_step()
        forms = set().union(*self._ranks.each(partial(self._read_the_rest, holder)))
        record = self._fitted(forms, holder, is_auto)
        if (temperature := _overall_temperature(record)) > _USUAL_TEMPERATURES:
            record = self._warned(
                record,
                f"The logits are {temperature:.3g} times too large, which is unusual. The model's "
                "forward may not have got its usual input. If your validation step prepares the "
                f"batch, do the same in {STEP}.",
            )
        if holder is None or record.method == "none":
            todo = "" if record.method == "none" else f" To calibrate it, {refusals.APPLY}."
            return replace(record, notes=(f"The model is unchanged.{todo}", *record.notes))
        return self._folded(record, holder.layer)

    def _read_first_batch(self) -> Holder | None:
        for given, real in self._pairs:
            rerun = partial(self._collector.rerun, copied(given))
            if (first := self._collector.add(given, real)) is not None:
                self._prober = Prober(self._model, self._collector.options, first, rerun)
                del first  # The logits may be large.
                return self._prober.find(self._methods)
        return None

    def _common_holder(self, of_ranks: list[Holder | None]) -> Holder | None:
        if not (holders := [x for x in of_ranks if x is not None]):
            return None
        layer, held = holders[0].layer, frozenset.intersection(*(x.methods for x in holders))
        if any(x.layer != layer for x in holders):
            raise refusals.several_layers(layer.name)
        if layers.is_under_adapter(self._model, layer.name):
            cause = f"The fit belongs in the layer {layer.name!r}, which the adapter does not save."
            raise refusals.refusal(cause, refusals.MERGE)
        if held.isdisjoint(self._methods):
            raise refusals.not_held(layer.name, self._methods, held)
        return Holder(layer, held)

    def _read_in_step(self) -> None:
        """Run a sharded model equally often on all ranks, since each run gathers its weights."""
        pair = None

        def advance() -> bool:
            nonlocal pair
            if (pair := next(self._pairs, None)) is not None:
                self._last = copied(pair[0], with_tensors=False)
            return pair is not None

        def run() -> None:
            self._collector.add(*pair) if pair else self._collector.rerun(self._last)

        if len(set(have := self._ranks.each(advance))) > 1:
            raise ValueError(
                f"A sharded model runs on all ranks together, but rank {have.index(False)} has no "
                "batch. Give every rank at least one."
            )
        while any(have):
            self._ranks.each(run)
            have = self._ranks.each(advance)

    def _read_the_rest(self, holder: Holder | None) -> set[fit.Form]:
        """Read the other batches, and see that the layer takes part in each."""
        ran: set[nn.Module] = set()
        modules = [] if holder is None else [layers.named(self._model, holder.layer.name)]
        with watching(modules, lambda module, _: ran.add(module)) as watched:
            for given, real in self._pairs:
                ran.clear()
                kept = None if holder is None else copied(given, with_tensors=False)
                if self._collector.add(given, real) is not None and holder is not None:
                    self._last = kept
                    if ran != watched:
                        raise refusals.several_layers(holder.layer.name)
        self._collector.finish()
        return self._collector.forms

    def _fitted(self, forms: set[fit.Form], holder: Holder | None, is_auto: bool) -> Record:
        if not forms:
            raise ValueError(
                "The loader is empty: it gave no batch with a sample. An iterator or a generator "
                "can be read only once."
            )
        form = fit.Form._make(map(any, zip(*forms, strict=True)))
        samples = self._ranks.combined(self._collector.samples)
        held = set(self._methods if holder is None else holder.methods)
        if holder is not None and "matrix" in held and samples.store.has_masks(samples.data):
            held.remove("matrix")  # The layer would mix in logits that are masked only after it.
            self._common_holder([Holder(holder.layer, frozenset(held))])
        methods = [x for x in self._methods if x in held]
        others = [x for x in self._methods if x not in held]
        fitted = partial(fit.fit, samples, form, methods, others, is_auto=is_auto)
        try:
            # Devices may round differently, so every rank takes the first one's fit.
            return self._ranks.each(partial(fitted, to_fold=holder is not None))[0]
        except fit.MisfitError as error:
            raise refusals.refusal(str(error)) from None

    def _warned(self, record: Record, text: str) -> Record:
        self._ranks.each(partial(warn, text))  # A filter may make it an error on some ranks only.
        return replace(record, notes=(*record.notes, text))

    def _folded(self, record: Record, layer: Layer) -> Record:
        affine, module = _affine(record), layers.named(self._model, layer.name)
        if (keeper := running.keeper_of_a_copy(self._model)) is not None:
            record = self._warned(
                record,
                f"{keeper} keeps its own copy of the weights, without the fit, and puts that into "
                "its checkpoints. Save model.state_dict() itself.",
            )
        probers = {} if self._prober is None else {"first": self._prober}

        def add_last() -> None:
            if self._prober is not None and self._last is not None:
                probers["last"] = self._prober.on(partial(self._collector.rerun, self._last))

        def check() -> list[str]:
            for batch, prober in probers.items():
                if not prober.follows(affine):
                    raise refusals.failed_check(layer.name, batch, module)
            return list(probers)

        self._ranks.each(add_last)
        with layers.folded(self._model, layer, affine, keep=True):
            checked = max(self._ranks.each(check), key=len)
        note = f"The logits of the {' and the '.join(checked)} batch were checked."
        if layer.rows:
            outputs = layers.width(module)
            note += f" Only {len(layer.rows):,} of the layer's {outputs:,} outputs changed."
        return replace(record, folded_into=layer.name, notes=(note, *record.notes))


def _overall_temperature(record: Record) -> float:
    """Return the median of the labels' temperatures, or the one that is nearest to a matrix."""
    if (matrix := record.matrix) is None:
        return float(record.temperature.median())
    return float((len(matrix) - 1) / (matrix.trace() - matrix.sum() / len(matrix)))


def _affine(record: Record) -> Affine:
    if record.task == "multilabel":
        return Affine(1 / record.temperature, record.shift)
    shift = torch.atleast_1d(record.shift) if record.class_dim is None else record.class_map.shift
    return Affine(1 / record.temperature if record.matrix is None else record.matrix, shift)

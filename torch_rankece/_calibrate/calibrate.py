"""Calibrate a model in one call."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
from torch import nn
from typing_extensions import Unpack

from .._fitting import fit
from .._fitting.apply import class_map
from .._fitting.calibration import Calibration, calibration_of
from .._fitting.methods import Method
from .._fitting.record import Record
from .._inputs.options.arguments import check_flag
from .._inputs.options.docs import with_option_docs
from .._inputs.options.shared import Options, SharedOptions
from .._warnings import Warned, warn
from . import layers, refusals
from .collecting import Batches, Collector, batches, copied
from .layers import Affine, Layer
from .probing import Holder, Prober, watching
from .ranks import Ranks
from .running import STEP, Step, evaluating, unwrapped

_MERGE_FIRST = (
    "The adapter does not save the layer that holds the calibration. Merge the adapter first, as "
    "by merge_and_unload(), and save the whole model."
)


class CalibrateOptions(SharedOptions, total=False):
    process_group: Any
    sync_on_compute: bool


@with_option_docs
def calibrate(
    model: nn.Module,
    loader: Iterable[Any],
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

    The layer is found by trying, on the first batch, and the model's output is checked again with
    the real fit in it. If that fails, or anything else raises, the model is bit for bit as it was.
    Under `torch.distributed` every rank must make the call, and all get the same weights.

    The methods are those of Guo et al. (2017), Platt (1999) and Berta, Holzmüller, Jordan and Bach
    (2025). The rule that chooses among them is this package's own (docs/methods/fits.md), and so is
    the search for the layer (docs/guide/fix.md).

    Args:
        model: Any module that returns logits, as a tensor or under the name "logits".
        loader: Any iterable of batches. A batch is a tuple `(input, target, ...)`, or a mapping
            with "labels" beside the model's arguments, as Hugging Face's are.
        method: One method, a list to choose from, or "auto" for all. See `fit_calibration`.
        fold: Whether to change the model. If not, apply the result to the model's logits.
        step: For other models and batches, a function `step(model, batch)` that moves the batch to
            the device and returns `(logits, target)`. It may return a mapping with those two keys
            instead, and add "cluster" and "sample_weight".
        from_logits: It is True by default. A model that returns probabilities needs False, and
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
    if fold and not shared.from_logits:
        raise refusals.probabilities()
    if fold and any(map(layers.is_sharded, model.modules())):
        raise refusals.is_sharded()
    model, ranks = unwrapped(model), Ranks.of(options.get("process_group"), sync)
    with (
        _Warned().active(),
        evaluating(model),
        closing(batches(loader, sync, ranks.is_first)) as pairs,
    ):
        return calibration_of(_Run(model, step, shared, methods, ranks, pairs, fold).result())


def _check_arguments(model: object, loader: object, step: object) -> None:
    if not isinstance(model, nn.Module):
        raise ValueError(
            f"model must be a torch.nn.Module; got a {type(model).__name__}. If you have only "
            "predictions, use torch_rankece.functional.fit_calibration."
        )
    if not (isinstance(loader, Iterable) or hasattr(loader, "__getitem__")):
        raise ValueError(f"loader must be an iterable of batches; got a {type(loader).__name__}.")
    if step is not None and not callable(step):
        raise ValueError(f"step must be a function, as in {STEP}; got {step!r:.100}.")


class _Warned(Warned):
    """Warnings in which logits that look like probabilities raise, as the fit would be shipped."""

    def once(self, topic: str, message: str) -> None:
        if topic == "probabilities" and topic not in self.settled:
            raise refusals.probabilities()
        super().once(topic, message)


class _Run:
    """The stages of one call. The ranks meet after each of them."""

    def __init__(
        self,
        model: nn.Module,
        step: Step | None,
        options: Options,
        methods: Sequence[Method],
        ranks: Ranks,
        pairs: Batches,
        fold: bool,
    ) -> None:
        self._model, self._options, self._methods = model, options, methods
        self._ranks, self._pairs, self._folds = ranks, pairs, fold and set(methods) != {"none"}
        self._collector = Collector(model, step, options)
        self._prober: Prober | None = None  # A rank without a batch has none.

    def result(self) -> Record:
        holder = self._common_holder(self._ranks.each(self._read_first_batch))
        forms = set().union(*self._ranks.each(partial(self._read_the_rest, holder)))
        record = self._fitted(forms, holder)
        if holder is None or record.method == "none":
            todo = "" if record.method == "none" else " Apply this result to its outputs."
            return replace(record, notes=(f"The model is unchanged.{todo}", *record.notes))
        return self._folded(record, holder.layer)

    def _read_first_batch(self) -> Holder | None:
        for given, real in self._pairs:
            kept = copied(given) if self._folds else None
            if (first := self._collector.add(given, real)) is None:
                continue
            if self._folds:
                rerun = partial(self._collector.rerun, kept)
                self._prober = Prober(self._model, self._options, first, rerun)
                del first  # The logits may be large.
                return self._prober.find(self._methods)
            break
        return None

    def _common_holder(self, of_ranks: list[Holder | None]) -> Holder | None:
        if not (holders := [x for x in of_ranks if x is not None]):
            return None
        layer, held = holders[0].layer, frozenset.intersection(*(x.methods for x in holders))
        if any(x.layer != layer for x in holders):
            raise refusals.several_layers(layer.name)
        if held.isdisjoint(self._methods):
            raise refusals.not_held(layer.name, self._methods, held)
        return Holder(layer, held)

    def _read_the_rest(self, holder: Holder | None) -> set[fit.Form]:
        """Read the other batches, and see that the layer takes part in each."""
        ran: set[nn.Module] = set()
        modules = [] if holder is None else [self._model.get_submodule(holder.layer.name)]
        with watching(modules, lambda module, _: ran.add(module)) as watched:
            for given, real in self._pairs:
                ran.clear()
                has_logits = self._collector.add(given, real) is not None
                if holder is not None and has_logits and ran != watched:
                    raise refusals.several_layers(holder.layer.name)
        self._collector.warn()
        return self._collector.forms

    def _fitted(self, forms: set[fit.Form], holder: Holder | None) -> Record:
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
        # Devices may round differently, so every rank takes the first one's fit.
        return self._ranks.each(partial(fit.fit, samples, form, methods, others))[0]

    def _folded(self, record: Record, layer: Layer) -> Record:
        affine, notes = _affine(record), record.notes
        if refusals.has_adapter(self._model) and "modules_to_save" not in layer.name.split("."):
            notes = (_MERGE_FIRST, *notes)

        def check() -> None:
            if self._prober is not None and not self._prober.follows(affine):
                raise refusals.failed_check(layer.name)
            if _MERGE_FIRST in notes:
                warn(_MERGE_FIRST)

        with layers.folded(self._model, layer, affine, keep=True):
            self._ranks.each(check)
        return replace(record, folded_into=layer.name, notes=notes)


def _affine(record: Record) -> Affine:
    if record.task == "multilabel":
        return Affine(1 / record.temperature, record.shift)
    shift = torch.atleast_1d(record.shift) if record.class_dim is None else class_map(record).shift
    return Affine(1 / record.temperature if record.matrix is None else record.matrix, shift)

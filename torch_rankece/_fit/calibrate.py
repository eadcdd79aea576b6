"""Calibrate a model in one call."""

import copy
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.utils.data import WeightedRandomSampler
from tqdm import tqdm
from typing_extensions import Unpack

from .._distributed.padding import loader_length, unpadded, warn_kept
from .._distributed.ranks import Ranks
from .._inputs.batch import Batch
from .._inputs.options import Options, SharedOptions, check_flag, with_option_docs
from .._inputs.shapes import arrange_with_units
from .._inputs.values import check_batch, validated
from .._state.samples import Samples
from .._steps.labels import LabelChecks
from .._steps.outputs import StepData, first_rows, options_of, rows_of
from .._steps.running import STEP, Step, device_of, evaluating, run, unwrapped
from .._warnings import Warned, warn
from . import fit, layers, refusals
from .calibration import Calibration, calibration_of, class_map
from .fit import Form
from .layers import Affine, Layer
from .methods import Method
from .probing import Holder, Prober, watching
from .record import Record
from .sample import FitStore

Batches = Generator[tuple[Any, slice], None, None]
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
        self._collector = LogitCollector(model, step, options)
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


def batches(loader: Iterable[Any], is_shared: bool, shows_progress: bool) -> Batches:
    """Yield each batch with the slice of it that is not padding. A bar shows only on a terminal."""
    if isinstance(getattr(loader, "sampler", None), WeightedRandomSampler):
        warn(
            "The loader has a WeightedRandomSampler, which changes the classes' shares. The fit "
            "then suits that mix, and not your data. Leave the sampler out of this loader."
        )
    total = loader_length(loader)
    pairs = unpadded(loader) if is_shared else ((batch, slice(None)) for batch in loader)
    yield from tqdm(
        pairs, "Calibrating", total, leave=False, disable=None if shows_progress else True
    )


class LogitCollector:
    """Run the model on batches, check what comes out, and add it to `samples`."""

    def __init__(self, model: nn.Module, step: Step | None, options: Options) -> None:
        self._model, self._step, self._options = model, step, options
        self._checks = LabelChecks(model, "val", options, "step", STEP)
        self.samples = Samples(options, FitStore.of(options), device_of(model))
        self.forms: set[Form] = set()

    def add(self, given: Any, real: slice) -> Batch | None:
        """Return the whole batch as it was read, or None if it holds nothing."""
        if (step := run(self._model, given, self._step, self._options)) is None:
            return None
        found = self._checks.find(step, given)
        step = self._checks.resolved(step, found)
        options, whole = options_of(step, self._options), self._arranged(step)
        batch, size = whole, rows_of(step.preds)
        if real.stop is not None and size != _length(given):
            warn_kept("the logits do not have a row for each sample of the batch")
        elif real.stop is not None:
            step = step._replace(**first_rows(step._asdict(), real.stop, size))
            batch, found = self._arranged(step), found | first_rows(found, real.stop, size)
        if batch.preds.numel():
            batch = self._checks.apply(options, step, batch, found)
            batch = validated(options, batch) if self.forms else check_batch(options, batch)
            samples = self.samples._replace(options=options).packed(batch.preds.device)
            self.samples = samples.add(batch)
            self.forms.add(Form.of(batch))
        return whole if whole.preds.numel() else None

    def rerun(self, given: Any) -> Batch:
        """Run a batch again, without adding it."""
        step = run(self._model, copied(given), self._step, self._options)
        if step is None:
            raise ValueError("step skipped a batch that it had taken before.")
        return self._arranged(self._checks.resolved(step, self._checks.find(step, given)))

    def warn(self) -> None:
        """Warn of what the batches together have shown about their labels."""
        self._checks.warn()

    def _arranged(self, step: StepData) -> Batch:
        options = options_of(step, self._options)
        return arrange_with_units(
            options, step.preds, step.target, step.cluster, step.sample_weight
        )


def copied(batch: Any) -> Any:
    """Copy a batch if that is possible, since a step or a model may change it in place."""
    try:
        return copy.deepcopy(batch)
    except (RuntimeError, TypeError):
        return batch


def _length(batch: Any) -> int | None:
    """Return the length of the batch's first tensor."""
    if isinstance(batch, Tensor):
        return rows_of(batch)
    parts = batch.values() if isinstance(batch, Mapping) else batch
    lengths = map(_length, parts) if isinstance(batch, Mapping | tuple | list) else ()
    return next(filter(None, lengths), None)

"""Keep the samples of each loader of a Trainer's loop, without the sampler's padding."""

from dataclasses import dataclass, field, replace
from typing import Any

from ..._distributed import padding
from ..._distributed.padding import Padding, loader_length
from ..._inputs.batch.units import arrange_with_units
from ..._inputs.checks.values import NaNPredictionsError, batch_extremes, check_batch
from ..._state.samples import Samples
from ..._warnings import warn, warn_once
from .. import workarounds
from ..checks.labels import LabelChecks
from ..reading.outputs import EXTRACT, STEPS, StepData, first_rows, options_of, rows_of
from ..types import Trainer


@dataclass
class LoaderSamples:
    """One epoch of one loader on this rank."""

    empty: list[Samples[Any]]  # one for each store
    padding: Padding | None  # It is None if there is none, or once it has been dealt with.
    checks: LabelChecks
    batches: int = 0  # one for each step
    skipped: int = 0
    _fetched: int = 0
    _one_a_step: bool = True  # whether each step so far fetched one batch
    _returned: int = 0  # the rows that the steps have returned, while padding is pending
    # The key is (from_logits, shifted), which are only known once a step has returned.
    _samples: dict[tuple[bool, bool], list[Samples[Any]]] = field(default_factory=dict)

    def count_step(self, skipped: bool, fetched: int | None) -> None:
        """Count a step. `fetched` is the number of batches so far, if steps fetch their own."""
        self.batches += 1
        self.skipped += skipped
        self._fetched = self.batches if fetched is None else fetched
        self._one_a_step &= self._fetched == self.batches
        if skipped and self._one_a_step and self.padding and self.batches > self.padding.batch:
            self.padding = None

    def add(self, step: StepData, given: Any, robust: bool) -> None:
        """Check and keep the predictions of the step that was last counted, for batch `given`."""
        if step.labels_from_batch and not self._one_a_step:
            warn_once(
                "labels of another batch",
                "The step does not fetch one batch at a time from dataloader_iter, so the last "
                "batch's labels may not be those of its predictions. Return the labels with the "
                'predictions, as "target".',
            )
        found = self.checks.find(step, given) if self._one_a_step else {}
        step = self.checks.resolved(step, found)
        size, real = rows_of(step.preds), self._real_rows(step)
        if real == 0:
            return
        if real is not None:
            step = step._replace(**first_rows(step._asdict(), real, size))
            found |= first_rows(found, real, size)
        known = self._samples.get((step.from_logits, step.shifted))
        options = known[0].options if known else options_of(step, self.empty[0].options)
        kept = known or [samples._replace(options=options) for samples in self.empty]
        batch = arrange_with_units(
            options, step.preds, step.target, step.cluster, step.sample_weight, step.group
        )
        batch = self.checks.apply(options, step, batch, found)
        # Checking a batch would wait for an accelerator, so only the first is checked at once.
        checked = not known or (options.validate_args and batch.preds.is_cpu)
        try:
            batch = check_batch(options, batch) if checked else batch
        except NaNPredictionsError:  # It is recorded, so that every rank learns of it at the end.
            kept = [x.packed().merge([], [batch_extremes(options, batch)]) for x in kept]
        else:
            plain = batch
            if batch.weight is not None and not robust:  # The report counts weights of 0 too.
                plain = batch._replace(weight=None, kept=None)
                plain = check_batch(options, plain) if checked else plain
            kept = [x.receive(batch if x.store.fits_weights else plain) for x in kept]
        if not batch.preds.is_cpu:
            kept = [x._replace(options=replace(options, validate_args=False)) for x in kept]
        self._samples[step.from_logits, step.shifted] = kept

    def warn(self) -> None:
        """Warn of doubtful labels, and of padding that could not be removed."""
        self.checks.warn()
        if self.padding and self._returned and self._fetched > self.padding.batch:
            padding.warn_kept(
                "the steps that take dataloader_iter did not return one row for each sample"
            )

    def pop_samples(self) -> list[Samples[Any]]:
        """Return the merged samples of each store, and stop holding them."""
        merged = self.empty
        while self._samples:
            parts = [samples.packed() for samples in self._samples.popitem()[1]]
            merged = [
                a.merge(b.data, b.unchecked).with_rows_of(b.entries_per_row)
                for a, b in zip(merged, parts, strict=True)
            ]
        return merged

    def _real_rows(self, step: StepData) -> int | None:
        """Count the step's rows before the padding, or return None if none are to be removed."""
        if self.padding is None:
            return None
        last, real, size, total = self.padding
        rows, labels = rows_of(step.preds), rows_of(step.target)
        self._returned += rows
        if self._one_a_step and self.batches == last + 1:
            self.padding = None
            if real == 0 or rows == labels == size:
                return real
            padding.warn_kept(
                f"the step returned {rows} rows for a batch of {size} samples "
                "(keep the samples as the first dimension)"
            )
        elif self._fetched > last and self._returned == total and rows == labels >= size:
            self.padding = None
            return rows - (size - real)
        return None


def open_loaders(trainer: Trainer, stage: str, empty: list[Samples[Any]]) -> list[LoaderSamples]:
    """Return an empty `LoaderSamples` for each `dataloader_idx`, as many on every rank."""

    def opened(located: Padding | None) -> LoaderSamples:
        checks = LabelChecks(
            trainer.lightning_module, stage, empty[0].options, STEPS[stage], EXTRACT
        )
        return LoaderSamples(empty, located, checks)

    if done := workarounds.batches_done(trainer, stage):
        warn(
            f"This {stage} epoch was resumed after {done} batches, so its calibration figures "
            "cover only the rest. Resume from a checkpoint made at an epoch's end to cover all."
        )
    loaders, mode = workarounds.loaders(trainer, stage)
    if stage != "train" and any(map(workarounds.resamples, loaders)):
        warn_once(
            "resampled",
            f"The {stage} loader has a WeightedRandomSampler, which changes the classes' shares "
            "and repeats samples. The calibration figures and any fit then suit that mix, and not "
            "your data. Leave the sampler out of this loader.",
        )
    if len(loaders) == 1 or mode == "sequential":
        return [opened(padding.locate(loader)) for loader in loaders]
    if mode == "max_size_cycle" and len({loader_length(loader) for loader in loaders}) > 1:
        warn_once(
            "cycled loaders",
            "max_size_cycle repeats the samples of the shorter loaders, and repeated samples "
            "inflate rankECE and shrink p-values. Use a CombinedLoader with mode='max_size', and "
            "let the step or extract return None where the measured loader gave None.",
        )
    if any(map(padding.is_padded, loaders)):
        padding.warn_kept("several loaders make up each batch")
    return [opened(None)]

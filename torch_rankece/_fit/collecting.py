"""Read a loader, and gather the logits that a model gives for its batches."""

from collections.abc import Generator
from itertools import islice
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils.data import DistributedSampler
from tqdm import tqdm

from .._distributed.padding import loader_length, unpadded, warn_if_resampled, warn_kept
from .._distributed.ranks import Ranks
from .._inputs.batch import Batch
from .._inputs.options import Options
from .._inputs.suspicions import logit_sample, warn_of_probabilities
from .._inputs.values import check_batch, validated
from .._state.samples import Samples
from .._steps import running
from .._steps.labels import LabelChecks
from .._steps.outputs import StepData, arranged, first_rows, options_of, rows_of, tensors_in
from .._steps.running import STEP, Step, after_hooks, copied, device_of, run
from .._warnings import Warned, is_settled
from . import refusals
from .fit import Form
from .sample import FitStore

Batches = Generator[tuple[Any, slice], None, None]
_ENOUGH_LOGITS = 2**12  # to tell them from probabilities


def batches(model: nn.Module, loader: Any, ranks: Ranks, is_shared: bool) -> Batches:
    """Give each batch with the slice of it that is not padding. A bar shows only on a terminal."""
    share = 0, 1
    if running.is_data_module(data := loader):
        ranks.each(lambda: data.prepare_data() if ranks.is_first else None)
        loaders: list[Any] = []
        ranks.each(lambda: loaders.append(running.validation_loader(data)))
        (loader,) = loaders
        # A Trainer would have given each rank a part of the data.
        if ranks.are_several and not isinstance(getattr(loader, "sampler", 0), DistributedSampler):
            share = dist.get_rank(ranks.group), dist.get_world_size(ranks.group)

    def read() -> Batches:
        warn_if_resampled(loader, "The loader")
        pairs = unpadded(loader) if is_shared else ((batch, slice(None)) for batch in loader)
        title, total = f"Calibrating on {device_of(model)}", loader_length(loader)
        with tqdm(
            pairs, title, total, leave=False, disable=None if ranks.is_first else True
        ) as bar:
            yield from islice(bar, share[0], None, share[1])

    return read()


class PassWarned(Warned):
    """The warnings of a pass, in which no single batch decides whether logits are probabilities."""

    def once(self, topic: str, message: str) -> None:
        if topic != "probabilities":
            super().once(topic, message)


class _Refusing(Warned):
    def once(self, topic: str, message: str) -> None:
        raise refusals.probabilities("The model's outputs look like probabilities, not logits.")


class LogitCollector:
    """Run the model on batches, check what comes out, and add it to `samples`."""

    def __init__(self, model: nn.Module, loader: Any, step: Step | None, options: Options) -> None:
        self._model, self._loader, self._step, self.options = model, loader, step, options
        self._checks = LabelChecks(model, "val", options, "step", STEP)
        self._suspects: list[Tensor] = []  # some logits, kept for as long as all lie in [0, 1]
        self.samples = Samples(options, FitStore.of(options), device_of(model))
        self.forms: set[Form] = set()

    def add(self, given: Any, real: slice) -> Batch | None:
        """Return the whole batch as it was read, or None if it holds nothing."""
        step, found = self._run(given)
        if step is None:
            return None
        options, whole = options_of(step, self.options), arranged(step, self.options)
        batch, size = whole, rows_of(step.preds)
        if real.stop is not None and size != next(filter(None, map(rows_of, tensors_in(given))), 0):
            warn_kept("the logits do not have a row for each sample of the batch")
        elif real.stop is not None:
            step = step._replace(**first_rows(step._asdict(), real.stop, size))
            batch, found = arranged(step, self.options), found | first_rows(found, real.stop, size)
        if batch.preds.numel():
            batch = self._checks.apply(options, step, batch, found)
            batch = validated(options, batch) if self.forms else check_batch(options, batch)
            sample = logit_sample(options, batch)
            if sample is not None and sum(map(len, self._suspects)) < _ENOUGH_LOGITS:
                self._suspects.append(sample.clone())
            samples = self.samples._replace(options=options).packed(batch.preds.device)
            self.samples = samples.add(batch)
            self.forms.add(Form.of(batch))
        return whole if whole.preds.numel() else None

    def rerun(self, given: Any) -> StepData:
        """Run a batch again, without adding it."""
        if (step := self._run(copied(given))[0]) is None:
            raise ValueError("step skipped a batch that it had taken before.")
        return step

    def finish(self) -> None:
        """Warn of what the batches together show of their labels, and refuse probabilities."""
        self._checks.warn()
        if self._suspects and not is_settled("probabilities"):
            values = torch.cat(self._suspects).cpu().double()
            is_distribution = any(x.is_distribution for x in self.forms)
            rows = values.view(-1, max(self.options.columns, 2)) if is_distribution else values
            with _Refusing().active():
                warn_of_probabilities(Batch(rows, values), values.numpy())

    def _run(self, given: Any) -> tuple[StepData | None, dict[str, Tensor]]:
        """Return a batch's logits and labels, unless it is skipped, and its masks."""
        with after_hooks(self._model, self._loader, given) as batch:
            step = run(self._model, batch, self._step, self.options)
        if step is None:
            return None, {}
        found = self._checks.find(step, batch)
        return self._checks.resolved(step, found), found

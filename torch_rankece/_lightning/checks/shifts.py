"""Check that a causal language model's labels are shifted once: by the collator, or by us."""

import torch
from torch import Tensor

from ..._inputs.batch.conversion import to_device_of
from ..._inputs.batch.entries import Batch
from ..._inputs.options.shared import Options
from ..._warnings import warn_once
from ..reading.outputs import StepData


class ShiftCheck:
    """Compare the label that is scored at t with the inputs at t + 1 and at a wrong offset.

    The counts stay on the device until the epoch's end.
    """

    def __init__(self, override: str) -> None:
        self._override = override
        self._mismatches: Tensor | None = None
        self._shifted_by_collator = False

    def resolved(self, options: Options, step: StepData, ids: Tensor | None) -> StepData:
        """Mark the step as shifted, or raise, going by the class of a Hugging Face output."""
        if options.next_token and is_aligned(step.kind):
            raise ValueError(
                f"A {step.kind.__name__} is aligned with its labels already. Leave next_token out."
            )
        if options.next_token or step.shifted or "CausalLM" not in _names(step.kind):
            return step
        if not self._shifted_by_collator:
            self._look_for_shift(options, step, ids)
        return step._replace(shifted=True)

    def add(self, options: Options, step: StepData, batch: Batch, ids: Tensor | None) -> None:
        if ids is None or step.shifted or is_aligned(step.kind) or options.task == "multilabel":
            return
        batch = batch.flat()
        shape = ids.shape if tuple(batch.shape) == (ids.numel(),) else batch.shape
        ignored = batch.ignored(options)
        scored = batch.target >= 0 if ignored is None else ~ignored
        wrong = 2 if options.next_token else 0
        counts = _mismatches(batch.target.reshape(shape), scored.reshape(shape), ids, wrong)
        if counts is not None:
            self._mismatches = counts if self._mismatches is None else self._mismatches + counts

    def warn(self, options: Options) -> None:
        at_next, at_wrong = (0, 0) if self._mismatches is None else self._mismatches.tolist()
        if options.next_token and _far_fewer(at_wrong, at_next):
            warn_once(
                "shifted twice",
                "The labels are input_ids shifted by one already, and next_token=True shifts them "
                "again, so position t is scored against token t + 2. Leave next_token out.",
            )
        if not options.next_token and at_wrong == 0 < at_next:
            warn_once(
                "not shifted",
                "The labels equal input_ids, as for a causal language model, but position t is "
                "scored against label t. For such a model pass next_token=True.",
            )

    def _look_for_shift(self, options: Options, step: StepData, ids: Tensor | None) -> None:
        """Raise unless the collator seems to have shifted the labels. This waits for the device."""
        if ids is not None and isinstance(target := step.target, Tensor):
            scored = target >= 0
            if options.ignore_index is not None:
                scored &= target != options.ignore_index
            if (counts := _mismatches(target, scored, ids, 0)) is not None:
                at_next, at_same = counts.tolist()
                self._shifted_by_collator = _far_fewer(at_next, at_same)
                if self._shifted_by_collator or at_next == at_same == 0:  # Equal zeros say nothing.
                    return
        raise ValueError(
            f"A {step.kind.__name__} predicts the next token. If the labels equal the inputs, as "
            "from Hugging Face's collators, pass next_token=True with class_dim=-1 and "
            "ignore_index=-100. If they are shifted already, put them in the batch as "
            f'"shift_labels", or pass {self._override}.'
        )


def is_aligned(kind: type) -> bool:
    return "Seq2SeqLM" in _names(kind) or "MaskedLM" in _names(kind)


def _names(kind: type) -> str:
    return " ".join(base.__name__ for base in kind.__mro__)


def _mismatches(target: Tensor, scored: Tensor, ids: Tensor, other: int) -> Tensor | None:
    """Count the labels t that differ from input t + 1, and those that differ from t + `other`."""
    if not (target.ndim == ids.ndim == 2 and len(target) == len(ids)):
        return None
    length = min(target.shape[1], ids.shape[1] - max(other, 1))
    if length < 1 or not 0 <= ids.shape[1] - target.shape[1] <= 2:
        return None
    ids, target, scored = to_device_of(ids, target), target[:, :length], scored[:, :length]
    differ = (scored & (target != ids[:, offset : offset + length]) for offset in (1, other))
    return torch.stack([x.count_nonzero() for x in differ])


def _far_fewer(count: int, other: int) -> bool:
    """Allow a few mismatches, since the label at the end of a packed text is not the next input."""
    return 10 * count < other

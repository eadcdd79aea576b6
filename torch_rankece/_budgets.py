"""The sizes of the chunks in which long tensors are worked on, so that memory stays flat.

On a CPU a chunk should fit the cache. On an accelerator each chunk costs launches, so a step of an
update works on as much as fits in `_SCRATCH`. Seeded draws depend on `chunk_size` and
`draws_at_once`, so changing those two changes released p-values.
"""

import math

import torch
from torch import Tensor

_SCRATCH = 2**28  # 256 MiB are little beside the activations of a network on a GPU.
_LARGE_ON_CPU = 2**20  # Splitting fewer values than this does not make a CPU faster.
# On its way into a store, a logit has up to four float32 copies. A sample has about fourteen
# numbers of eight bytes, such as its cell, its weight and its residual.
_BYTES_A_LOGIT, _BYTES_A_SAMPLE = 16, 112
# The softmax loss holds seven copies of each logit, and each entry's 44 log-partitions.
_SOFTMAX_COPIES, _SOFTMAX_BYTES_AN_ENTRY = 7, 320
_SOFTMAX_BYTES_ON_CPU = 2**23  # 8 MiB fit in a cache, and hold a few rows of a vocabulary.
_NEWTON_ON_CPU = 2**17  # 512 KiB of logits leave room in the cache for copies.
_NEWTON_ROWS = 512  # With fewer rows, the matrix product of a Newton step is slow.

QUEUED_VALUES, QUEUED_BATCHES = 2**15, 64  # Joining more small batches saves no more time.
SAMPLE_SLACK = 4  # A sample of logits is thinned once it is a quarter over its limit.
LABELS_FITTED_AT_ONCE = 64  # Each label has 8,192 points in float64, which a fit copies.


def chunk_values(preds: Tensor, logits_a_sample: float = math.inf) -> int:
    """Return how many predictions to read at a time, if so many of them make a stored sample."""
    if preds.is_cpu:
        return _LARGE_ON_CPU
    return max(int(_SCRATCH / (_BYTES_A_LOGIT + _BYTES_A_SAMPLE / logits_a_sample)), 1)


def is_large(preds: Tensor, logits_a_sample: float = math.inf) -> bool:
    """Return whether the predictions need more than one chunk."""
    return preds.numel() > chunk_values(preds, logits_a_sample)


def softmax_values(preds: Tensor, classes: int) -> int:
    """Return how many logits to take the loss of at a time, at all temperatures together."""
    budget = _SOFTMAX_BYTES_ON_CPU if preds.is_cpu else _SCRATCH
    per_entry = _SOFTMAX_COPIES * max(preds.element_size(), 4) * classes + _SOFTMAX_BYTES_AN_ENTRY
    return max(budget // per_entry, 1) * classes


def newton_rows(logits: Tensor) -> int:
    """Return how many rows of logits a fit's Newton step takes at a time."""
    values = _NEWTON_ON_CPU if logits.is_cpu else chunk_values(logits)
    return max(values // logits.shape[1], _NEWTON_ROWS)


def chunk_size(device: torch.device, total: int = 2**27) -> int:
    """Return how many of `total` elements a formula takes at a time, with 240 bytes for each."""
    return 2**16 if device.type == "cpu" else min(2**18 + total // 32, 2**22)


def problems_at_once(width: int, device: torch.device) -> int:
    """Return how many rows a tally gets: at most 64 chunks, in windows of 256 columns or more."""
    size, width = chunk_size(device), max(width, 1)
    return max(min(64 * size // width, size // min(width, 256)), 1)


def rows_at_once(width: int, device: torch.device, total: int = 2**27) -> int:
    """Return how many whole rows to take at a time, for work that needs half a formula's memory."""
    return max(2 * chunk_size(device, total) // width, 1)


def draws_at_once(width: int, device: torch.device) -> int:
    """Return how many simulated label sets to draw at a time."""
    return max(4 * chunk_size(device) // width, 1)

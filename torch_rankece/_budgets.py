"""How much is worked on at a time, so that memory stays flat.

On a CPU a chunk should fit the cache. On an accelerator, larger chunks mean fewer launches. Seeded
draws depend on `chunk_size` and `draws_at_once`, so changing those changes released p-values. The
others change only speed and memory.
"""

import torch
from torch import Tensor

_LARGE_ON_CPU, _LARGE_ON_ACCELERATOR = 2**20, 2**22  # values; fewer are not worth splitting
_CHUNKS_OF_BATCH = 48  # three float32 copies of one then take 1/8 of bfloat16 logits
# To bound the launches, no chunk on an accelerator is under 1/8 of the least large batch. One of
# samples may be 1/64, since a sample takes eight times the memory of a logit.
_LEAST_OF_LOGITS, _LEAST_OF_SAMPLES = 8, 64

# The softmax loss holds seven copies of a chunk's logits, and for each entry its 44 log-partitions
# in two precisions and some scalars.
_SOFTMAX_COPIES, _SOFTMAX_BYTES_AN_ENTRY = 7, 800
_SOFTMAX_BYTES_ON_CPU, _SOFTMAX_BYTES_ON_ACCELERATOR = 2**21, 3 * 2**24

WIDE_VALUES = 2**19  # logits that are binned at a time, with 24 bytes for each
# On the way into a store, each logit has four float32 copies, and each sample this much more.
_BYTES_A_LOGIT, _BYTES_A_SAMPLE = 16, 128
_NEWTON_ON_CPU, _NEWTON_ON_ACCELERATOR = 2**17, 2**24  # logits: 512 KiB for the cache, and 64 MiB
_NEWTON_ROWS = 512  # below which its matrix product is slow

QUEUED_VALUES, QUEUED_BATCHES = 2**15, 64  # beyond which joining small batches saves no more time
SAMPLE_SLACK = 4  # a sample of logits is thinned once it is a quarter over its limit
LABELS_FITTED_AT_ONCE = 64  # each has 8,192 points in float64, of which a fit holds some copies


def is_large(preds: Tensor) -> bool:
    return preds.numel() > (_LARGE_ON_CPU if preds.is_cpu else _LARGE_ON_ACCELERATOR)


def chunk_values(preds: Tensor) -> int:
    """The values of a large batch to read at a time."""
    if preds.is_cpu:
        return _LARGE_ON_CPU
    return max(_LARGE_ON_ACCELERATOR // _LEAST_OF_LOGITS, preds.numel() // _CHUNKS_OF_BATCH, 1)


def sample_values(preds: Tensor, logits_a_sample: int = 1) -> int:
    """Likewise if they go on into a store. On an accelerator that takes a quarter of the batch."""
    if preds.is_cpu:
        return _LARGE_ON_CPU
    each = _BYTES_A_LOGIT + _BYTES_A_SAMPLE / logits_a_sample
    return max(int(preds.nbytes / 4 / each), _LARGE_ON_ACCELERATOR // _LEAST_OF_SAMPLES, 1)


def newton_rows(logits: Tensor) -> int:
    """The rows of a fit with class shifts to take at a time."""
    values = _NEWTON_ON_CPU if logits.is_cpu else _NEWTON_ON_ACCELERATOR
    return max(values // logits.shape[1], _NEWTON_ROWS)


def softmax_values(preds: Tensor, classes: int) -> int:
    """The logits whose loss is taken at every temperature at a time."""
    budget = _SOFTMAX_BYTES_ON_CPU if preds.is_cpu else _SOFTMAX_BYTES_ON_ACCELERATOR
    per_entry = _SOFTMAX_COPIES * max(preds.element_size(), 4) * classes + _SOFTMAX_BYTES_AN_ENTRY
    return max(budget // per_entry, 1) * classes


def chunk_size(device: torch.device, total: int = 2**27) -> int:
    """The elements, out of `total`, for formulas that hold up to 240 bytes for each."""
    return 2**16 if device.type == "cpu" else min(2**18 + total // 32, 2**22)


def problems_at_once(width: int, device: torch.device) -> int:
    """The rows of a tally. It holds at most 64 chunks, in windows of at least 256 columns."""
    size, width = chunk_size(device), max(width, 1)
    return max(min(64 * size // width, size // min(width, 256)), 1)


def rows_at_once(width: int, device: torch.device, total: int = 2**27) -> int:
    """For work that needs whole rows. It holds half as much for an element as the formulas do."""
    return max(2 * chunk_size(device, total) // width, 1)


def draws_at_once(width: int, device: torch.device) -> int:
    """Redrawn label sets, which hold a quarter as much."""
    return max(4 * chunk_size(device) // width, 1)

"""The store of a multiclass temperature: the summed log loss at 44 fixed temperatures.

With d an entry's logits less their maximum, its loss at temperature T is

    log Σ_k exp(d_k / T) - d_y / T.

The first term is the log-partition function. It is smooth in log T, and adds up over entries.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from .._budgets import softmax_values
from .._inputs.batch import Batch
from .._inputs.conversion import tensor_without_wait
from .._inputs.options import Options
from .store import Data, SumStore, entry_weights, weighted_checksum, writable

_OCTAVES, _PER_OCTAVE = 11, 4
LOG2_TEMPERATURES = tuple(5.5 - i / _PER_OCTAVE for i in range(_OCTAVES * _PER_OCTAVE))
# A logit this far below its row's largest is a mask, as -inf is. Serving APIs give -9,999 to an
# answer that they do not list, and older models mask with -10,000.
MASKED_FROM = 9000.0
_LOSS_CELLS = 1024
_FEW_CLASSES = 32  # With fewer, sums over the classes are faster with the entries last.


class SoftmaxSums(NamedTuple):
    """Names for the parts of the state, in which w is an entry's weight."""

    log_partition: Tensor  # Σ w log Σ exp(d / T), at each of the temperatures
    weight: Tensor  # Σ w
    label_logit: Tensor  # Σ w d_y
    mean_logit: Tensor  # Σ w mean(d), over the classes that are not masked
    impossible: Tensor  # the entries whose label has probability 0, which are in no other sum
    bad_weights: Tensor
    entries: Tensor  # their number, by the size of their loss, which tells identical ranks apart

    @classmethod
    def of(cls, state: Tensor) -> "SoftmaxSums":
        log_partition, totals, entries = state.split([len(LOG2_TEMPERATURES), 5, _LOSS_CELLS])
        return cls._make([log_partition, *totals.unbind(), entries])


@dataclass(frozen=True)
class SoftmaxLossStore(SumStore):
    keeps_units = fits_weights = True

    @property
    def layout(self) -> str:
        return f"temperatures={len(LOG2_TEMPERATURES)}"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(LOG2_TEMPERATURES) + 5 + _LOSS_CELLS,)

    def add_batch(
        self, data: Data, options: Options, batch: Batch, device: torch.device, in_place: bool
    ) -> Data:
        state = writable(self, data, in_place, device)
        for chunk in batch.chunks(softmax_values(batch.preds, options.columns)):
            _add(state, options, chunk)
        return [state]

    def checksum(self, state: Tensor) -> Tensor:
        return weighted_checksum(self.frequencies(state).long())

    def frequencies(self, state: Tensor) -> Tensor:
        return SoftmaxSums.of(state).entries


def below_top(options: Options, preds: Tensor) -> Tensor:
    """Return d, each row's logits less their maximum, as a new tensor."""
    largest = torch.finfo(preds.dtype).max  # +inf would give NaN
    d = preds.clamp(max=largest) if options.from_logits else preds.clamp(min=0).log_()
    return d.sub_(d.amax(1, keepdim=True)).nan_to_num_(0)  # NaN is ignored, or raises later


def _add(state: Tensor, options: Options, chunk: Batch) -> None:
    d = below_top(options, chunk.preds)
    label = chunk.target.long().clamp(0, options.columns - 1)
    label_logit, log_partition = d.gather(1, label[:, None])[:, 0], log_partitions(d)
    unmasked = d.clamp_(min=-MASKED_FROM).add(MASKED_FROM).sign_()
    mean_logit = d.mul_(unmasked).sum(1) / unmasked.sum(1)
    label_logit, mean_logit = (x.to(state.device).double() for x in (label_logit, mean_logit))
    log_partition = log_partition.to(state.device)

    w, counted, bad = entry_weights(options, chunk, state.device)
    possible = label_logit > -MASKED_FROM
    w, label_logit = w * possible, label_logit.where(possible, 0)
    sums = SoftmaxSums.of(state)
    # With few classes, all the temperatures at once in float64 would take most of the memory.
    for total, part in zip(sums.log_partition.chunk(4), log_partition.chunk(4), strict=True):
        total.addmv_(part.double(), w)
    sums.weight.add_(w.sum())
    sums.label_logit.add_(w @ label_logit)
    sums.mean_logit.add_(w @ mean_logit)
    sums.impossible.add_((counted * ~possible).sum())
    sums.bad_weights.add_(bad.sum())
    loss = log_partition[LOG2_TEMPERATURES.index(0)] - label_logit
    cell = (32 * loss.clamp(2**-24, 2**7).log2() + 32 * 24).long()  # 32 cells an octave
    sums.entries.scatter_add_(0, cell, counted * possible)


def log_partitions(d: Tensor) -> Tensor:
    """Return log Σ exp(d / T), as (temperatures, entries).

    Halving T squares the exponentials, so only the first octave needs `exp`.
    """
    if _suits_histogram(d):
        return _log_partitions_by_histogram(d, LOG2_TEMPERATURES)
    d, classes = (d.T.contiguous(), 1) if d.shape[1] < _FEW_CLASSES else (d, 2)
    inverse = [2**-x for x in LOG2_TEMPERATURES[:_PER_OCTAVE]]
    terms = tensor_without_wait(inverse, d.dtype, d.device)[:, None, None] * d
    terms = terms.clamp_(min=-40).exp_()
    partitions = d.new_empty(_OCTAVES, _PER_OCTAVE, terms.shape[3 - classes])
    for octave, partition in enumerate(partitions):
        if octave % 2 and terms.is_cpu:  # Two squarings must not reach the slow subnormal numbers.
            terms.clamp_(min=2.0**-31)
        torch.sum(terms.mul_(terms) if octave else terms, classes, out=partition)
    return partitions.flatten(0, 1).log_()


# Compute log Σ exp(d / T) of a vocabulary at many temperatures, from a histogram of each row.
#
# A logit's place is u = 1/4 - d, and its bin is the leading bits of that float32. Within a bin,
# exp(d / T) is taken to be the straight line between the bin's edges, so each bin's count and sum
# give all temperatures by one matrix product. The top logit lies on an edge, and so is exact.
# On a CPU this is over twice as fast as the exponentials. It has not been timed on an accelerator.


_FEWEST_CLASSES = 2**14  # A shorter row does not repay the work on its 6,656 bins.
_MOST_CLASSES = 2**22  # A longer row could overflow the packed counts.
_OFFSET = 0.25  # Without an offset, the bins near d = 0 would be needlessly narrow.
_BINNED_OCTAVES = 13  # Below d = -2048, a logit counts for nothing at any temperature.
_LOW_BITS = 14  # The other 9 of float32's 23 give 512 bins an octave, and errors near 1e-5.
_BINS = _BINNED_OCTAVES << (23 - _LOW_BITS)
_FIRST = 0x3E800000  # the bits of 1/4
_COUNT_BIT = 40  # One scatter adds up the count from this bit on, and the low bits below it.


def _suits_histogram(d: Tensor) -> bool:
    """Return whether the histogram is the faster way for these rows."""
    return d.is_cpu and type(d) is Tensor and _FEWEST_CLASSES <= d.shape[1] <= _MOST_CLASSES


def _log_partitions_by_histogram(d: Tensor, log2_temperatures: tuple[float, ...]) -> Tensor:
    """Return log Σ exp(d / T) as (temperatures, entries), for rows whose maximum is 0."""
    bits = torch.rsub(d.float(), _OFFSET).view(torch.int32).sub_(_FIRST)
    bits = bits.clamp_(max=(_BINS << _LOW_BITS) - 1).long()
    packed = bits.new_zeros(len(d), _BINS)
    packed.scatter_add_(
        1, bits >> _LOW_BITS, bits.bitwise_and_(2**_LOW_BITS - 1).add_(2**_COUNT_BIT)
    )
    counts, places = (packed >> _COUNT_BIT).float(), packed.bitwise_and_(2**_COUNT_BIT - 1).float()
    at_edge, slope = _lines(log2_temperatures)
    return torch.addmm(at_edge @ counts.T, slope, places.T).log_().to(d.dtype)


@cache
def _lines(log2_temperatures: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """Return exp(d / T) at each bin's first edge, and its change with a step of the low bits."""
    edge = torch.arange(_BINS + 1, dtype=torch.int32, device="cpu") << _LOW_BITS
    d = _OFFSET - (edge + _FIRST).view(torch.float32).double()
    exponent = d / 2 ** torch.tensor(log2_temperatures, dtype=torch.float64, device="cpu")[:, None]
    values = exponent.exp().where(exponent > -50, 0)  # Subnormal numbers would be slow.
    return values[:, :-1].float(), (values.diff() / 2**_LOW_BITS).float()

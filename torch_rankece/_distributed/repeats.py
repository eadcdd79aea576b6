"""Tell ranks that hold the same samples from ranks that agree by chance."""

import math
from collections import defaultdict

from torch import Tensor

from .._warnings import warn_once

# This bounds the chance of dropping an independent rank. It is small, as a run has many syncs.
_CHANCE = 1e-6


def equal_ranks(checksums: list[int]) -> list[list[int]]:
    """Return the sets of two or more ranks with equal checksums, leaving out empty ranks."""
    ranks = defaultdict(list)
    for rank, checksum in enumerate(checksums):
        ranks[checksum].append(rank)
    return [same for checksum, same in ranks.items() if checksum and len(same) > 1]


def negative_log_likelihood(frequencies: Tensor) -> Tensor:
    """Return -log of the highest chance that any law gives these counts of independent draws."""
    k = frequencies.cpu().double()
    n = k.sum()
    log_likelihood = (n + 1).lgamma() - (k + 1).lgamma().sum() + k.xlogy(k / n.clamp(min=1)).sum()
    return -log_likelihood


def repeats(equal: list[list[int]], unlikeliness: list[float]) -> set[int]:
    """Return the ranks to leave out of a sync, and warn if there are any.

    They are all but the first of each set in `equal` whose agreement chance cannot explain.
    `unlikeliness` holds the `negative_log_likelihood` of each rank's samples.
    """
    found = set()
    for first, *others in equal:
        choices = math.log(math.comb(len(unlikeliness), len(others) + 1))
        if choices - len(others) * unlikeliness[first] < math.log(_CHANCE):
            found.update(others)
    if found:
        everyone = len(found) == len(unlikeliness) - 1
        # This advice holds only if all ranks agree. Otherwise not syncing would lose samples.
        gathered = (
            " If they were gathered already, as by gather_for_metrics or for compute_metrics, give "
            "the metric sync_on_compute=False; with the callback, let the step return only its "
            "own rank's."
        )
        warn_once(
            "identical ranks",
            f"{'Every rank' if everyone else 'Several ranks'} saw the same samples, which are "
            "counted once. Shard the data, or pass the data-parallel process_group."
            f"{gathered if everyone else ''}",
        )
    return found

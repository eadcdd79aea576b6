"""Tell ranks that hold the same samples from ranks that agree by chance."""

import math
from collections import defaultdict

from torch import Tensor

from .._warnings import warn_once

_CHANCE = 1e-6  # of dropping a rank that is independent; rare even over a long run's many syncs


def equal_ranks(checksums: list[int]) -> list[list[int]]:
    """The sets of two or more ranks that hold equal, non-empty samples."""
    ranks = defaultdict(list)
    for rank, checksum in enumerate(checksums):
        ranks[checksum].append(rank)
    return [same for checksum, same in ranks.items() if checksum and len(same) > 1]


def negative_log_likelihood(frequencies: Tensor) -> Tensor:
    """-log of the largest probability that any law gives these frequencies of independent draws."""
    k = frequencies.cpu().double()
    n = k.sum()
    log_likelihood = (n + 1).lgamma() - (k + 1).lgamma().sum() + k.xlogy(k / n.clamp(min=1)).sum()
    return -log_likelihood


def repeats(equal: list[list[int]], unlikeliness: list[float]) -> set[int]:
    """The ranks to leave out: all but the first of each set that chance cannot explain."""
    found = set()
    for first, *others in equal:
        choices = math.log(math.comb(len(unlikeliness), len(others) + 1))
        if choices - len(others) * unlikeliness[first] < math.log(_CHANCE):
            found.update(others)
    if found:
        everyone = len(found) == len(unlikeliness) - 1
        # With ranks that hold other samples, not syncing would give each only its own share.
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

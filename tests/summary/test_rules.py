"""A table of cases with the advice for each, so that no rule can change unnoticed."""

from dataclasses import replace

import pytest

from torch_rankece._stats.estimates.direction import Direction
from torch_rankece._summary.advice import Case
from torch_rankece._summary.findings import Counts, Finding
from torch_rankece._summary.trials import Share, Trial, Trials

FINE = Finding(None, "no error", 10_000, True, 0.5, 0, 0, 1.5, 0, 0, Direction(), None, 0)
OFF = replace(FINE, verdict="error", pvalue=1e-6, size=4, low=3, high=5, direction=Direction(1))
SMALL = replace(OFF, size=0.6, low=0.3, high=0.9)
FAR, NEAR = [Share(0, 0.004, 0.002, 2)], [Share(0, 0.0026, 0.002, 2)]


def trial(nats, parameters=1, n=10_000, shifts=False, by_group=False, moved=0, score=None):
    """Return a fit that gains so many nats over n rows, each of which had the loss 0.5."""
    return Trial(shifts, by_group, n, 0.5, nats / n, parameters, 1, moved, score=score)


def shifts(nats, **others):
    return trial(nats, 5, shifts=True, **others)


def case(overall, *tried, shares=(), groups=()):
    return Case(overall, [], list(groups), Trials(list(tried), list(shares)), 0.05)


def events(seen):
    return replace(SMALL, counts=Counts("positives", 1000, seen, 1))


# Each case has whether its error matters, and the index of the trial that is advised.
CASES = {
    "a calibrated model": (case(FINE, trial(1)), False, None),
    "an error that a temperature mends": (case(OFF, trial(200), shifts(202)), True, 0),
    "an error that no fit mends": (case(OFF, trial(1), shifts(3)), True, None),
    "an error that only a trial finds": (case(FINE, trial(60)), True, 0),
    "a gain on too few samples": (case(replace(FINE, n=40), trial(9, n=40)), False, None),
    "a small error": (case(SMALL, trial(10)), False, None),
    "a small error with a large gain": (case(replace(SMALL, gain=0.02), trial(100)), True, 0),
    "a fifth more events": (case(events(1200), trial(19)), False, None),
    "a third more events": (case(events(1330), trial(45, moved=1e-4)), True, 0),
    "shifts that gain much more": (case(OFF, trial(200), shifts(300)), True, 1),
    "shifts that gain little more": (case(OFF, trial(1000), shifts(1030)), True, 0),
    "shifts that may lead by chance": (
        case(OFF, trial(8, n=500), shifts(13, n=500)),
        True,
        0,
    ),
    "a small gain that mends most": (case(OFF, trial(30, moved=0.001)), True, 0),
    "a small gain that mends little": (case(OFF, trial(30, moved=0.0005)), True, None),
    "a rare class that is far off": (case(FINE, trial(0), shifts(20), shares=FAR), True, 1),
    "a rare class that is near": (case(FINE, trial(0), shifts(20), shares=NEAR), False, None),
    "an unclear gain with a high score": (case(OFF, trial(3, 2, 100, score=9)), True, 0),
    "an unclear gain with a low score": (case(OFF, trial(3, 2, 100, score=4)), True, None),
    "groups that differ": (
        case(FINE, trial(1), trial(200, 4, by_group=True), groups=[OFF, OFF]),
        False,
        1,
    ),
    "groups with one error": (
        case(OFF, trial(200), trial(202, 4, by_group=True), groups=[OFF, OFF]),
        True,
        0,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_advice(name):
    found, matters, advised = CASES[name]
    assert found.matters == matters
    assert found.remedy is (None if advised is None else found.trials.tried[advised])

"""A table of cases with the advice for each, so that no rule can change unnoticed."""

from dataclasses import replace

import pytest

from torch_rankece._inputs.options import Options
from torch_rankece._summary.advice import Case
from torch_rankece._summary.findings import Counts, Direction, Finding
from torch_rankece._summary.trials import Share, Trial, Trials
from torch_rankece._summary.wording import text

CALIBRATED = Finding(None, "no error", 10_000, True, 0.5, 0, 0, 1.5, 0, 0, Direction(), None)
OFF = replace(
    CALIBRATED, verdict="error", pvalue=1e-6, size=4, low=3, high=5, direction=Direction(1)
)
SMALL = replace(OFF, size=0.6, low=0.3, high=0.9)
UNSURE = replace(CALIBRATED, verdict="too little data", n=40)
NOTHING, HELPS = Trial(0, -1, "none"), Trial(0.04, 200, "temperature")
SHIFTS = Trial(0.004, 20, "shift", accuracy=(0.9, 0.9))
FOUND, SLIGHT, NOT_FOUND = "An error was found:", "but it is slight", "No error was found"
GROUPS, TOO_LITTLE = "within groups", "too little data"
CALL, EACH, NONE = "call calibrate", "fit_calibration for each group", "none is needed"
MAYBE, MORE, TOO_SMALL, BEYOND = "a fit may help", "more data", "be sure of", "would not mend"
CALLS = FOLDED, UNFOLDED = "or fit_calibration if", "fold=False"
OUT_OF_REACH = {"most_gain": 0.029**2}  # The error of OFF is at least 0.03.


def case(overall, shared=NOTHING, groups=(), tried="all", **more):
    return Case(overall, [], list(groups), Trials(shared, tried=tried, **more), 0.05, Options())


def small(gain, evidence):
    return Trial(gain, evidence, "shift")


def events(seen):
    return replace(SMALL, counts=Counts("positives", 1000, seen, 100_000))


def of_classes(classes, trials):
    options = Options(task="multiclass", num_classes=classes)
    return Case(CALIBRATED, [], [], trials, 0.05, options)


# Each case has words of its first line and of its last.
CASES = {
    "a calibrated model": (case(CALIBRATED), NOT_FOUND, NONE),
    "an error that a fit mends": (case(OFF, HELPS), FOUND, CALL),
    "an error that no fit mends": (case(OFF, **OUT_OF_REACH), FOUND, BEYOND),
    "an error that a fit may mend": (case(OFF, most_gain=0.031**2), FOUND, TOO_SMALL),
    "an error that may be slight": (case(replace(OFF, low=0.9), most_gain=0), FOUND, TOO_SMALL),
    "an error without a mistake": (case(OFF, all_right=True, **OUT_OF_REACH), FOUND, "no mistake"),
    "an error with fits left out": (case(OFF, tried="part", **OUT_OF_REACH), FOUND, CALL),
    "an error that only the trial finds": (case(CALIBRATED, small(0.011, 3.1)), FOUND, CALL),
    "a trial that falls just short": (case(CALIBRATED, small(0.011, 2.9)), NOT_FOUND, MAYBE),
    "a gain on too few samples": (case(UNSURE, HELPS), TOO_LITTLE, MORE),
    "an unclear gain that is worthwhile": (case(OFF, small(0.011, 1)), FOUND, CALL),
    "a small gain that is very clear": (case(OFF, small(0.009, 6.1)), FOUND, CALL),
    "the same where it mends little": (case(OFF, small(0.001, 9), **OUT_OF_REACH), FOUND, BEYOND),
    "a small gain that a fit may have left": (case(OFF, small(0.009, 5.9)), FOUND, TOO_SMALL),
    "a spline that adds little": (case(OFF, Trial(0.04, 99, "shift", 0.009)), FOUND, FOLDED),
    "a spline that adds much": (case(OFF, Trial(0.04, 99, "shift", 0.011)), FOUND, UNFOLDED),
    "a spline alone": (case(OFF, Trial(0.004, 99, "none", 0.004)), FOUND, UNFOLDED),
    "an error with a class absent": (case(OFF, absent=True), FOUND, "every class occurs"),
    "a small error": (case(SMALL, small(0.002, 10)), SLIGHT, NONE),
    "a small error that only the trial finds": (case(CALIBRATED, small(0.002, 10)), SLIGHT, NONE),
    "a small error with a large gain": (case(SMALL, HELPS), FOUND, CALL),
    "an error of over a point": (case(replace(SMALL, size=1.1)), FOUND, TOO_SMALL),
    "a small error that may be large": (case(replace(SMALL, high=5.1)), FOUND, TOO_SMALL),
    "an error that only rankECE sees": (case(replace(CALIBRATED, verdict="error")), FOUND, MORE),
    "an error that changes sign quickly": (
        case(replace(SMALL, least=9), **OUT_OF_REACH),
        FOUND,
        BEYOND,
    ),
    "the same beside one that a fit mends": (case(replace(OFF, least=9), HELPS), FOUND, CALL),
    "a twelfth more events": (case(events(1085), small(0.001, 7)), SLIGHT, NONE),
    "an eighth more events": (case(events(1120), small(0.002, 7)), FOUND, CALL),
    "a rare class that is far off": (
        case(CALIBRATED, SHIFTS, shares=[Share(0, 0.003, 0.002, 2)]),
        FOUND,
        CALL,
    ),
    "a common class that is far off": (
        case(CALIBRATED, SHIFTS, shares=[Share(0, 0.52, 0.5, 2)]),
        FOUND,
        CALL,
    ),
    "a class that is near": (
        case(CALIBRATED, SHIFTS, shares=[Share(0, 0.505, 0.5, 2)]),
        SLIGHT,
        NONE,
    ),
    "a class that is off by chance": (
        case(CALIBRATED, SHIFTS, shares=[Share(0, 0.6, 0.5, 0.9)]),
        SLIGHT,
        NONE,
    ),
    "shares that more data may show": (
        case(CALIBRATED, shares_pvalue=0.01, shares_gain=0.02),
        NOT_FOUND,
        MAYBE,
    ),
    "shares that gain little": (
        case(CALIBRATED, shares_pvalue=0.01, shares_gain=0.009),
        NOT_FOUND,
        NONE,
    ),
    "groups that differ": (
        case(CALIBRATED, groups=[OFF, OFF], by_group=small(0.002, 20)),
        GROUPS,
        EACH,
    ),
    "groups that only the trial tells apart": (
        case(CALIBRATED, groups=[CALIBRATED], by_group=HELPS),
        GROUPS,
        EACH,
    ),
    "groups with one error": (case(OFF, HELPS, [OFF, OFF], by_group=small(0.001, 2)), FOUND, CALL),
    "a group with too little data": (
        case(CALIBRATED, groups=[CALIBRATED, UNSURE]),
        NOT_FOUND,
        MORE,
    ),
    "no logits": (of_classes(10, Trials()), NOT_FOUND, "calibration_summary"),
    "classes whose shifts were not tried": (
        of_classes(1000, Trials(NOTHING, tried="part")),
        NOT_FOUND,
        "fit_calibration",
    ),
    "a vocabulary": (of_classes(50_000, Trials(NOTHING, tried="all")), NOT_FOUND, NONE),
}


@pytest.mark.parametrize("name", CASES)
def test_the_verdict_and_the_advice(name):
    found, verdict, advice = CASES[name]
    first, *_, last = text(found).splitlines()
    assert verdict in first and ("slight" in first) == (verdict == SLIGHT)
    assert last.startswith("Next step:") and advice in last
    assert (NONE in last) == (advice == NONE) and ("calibrate" in last) == (
        advice in (CALL, *CALLS)
    )

"""A report that is asked for some of its keys gives the same values for less work."""

import pytest
import torch

from benchmarks.performance.counter import Counter
from benchmarks.performance.pretend_device import CPU, accelerator
from tests.support import assert_same, binary, multiclass
from torch_rankece._inputs.options import Options
from torch_rankece._reports.calibration_report import ReportMeasure
from torch_rankece._state.tally import Tally
from torch_rankece._stats.adaptive import AdaptiveTest
from torch_rankece._stats.rank_ece import RankMeasure

CLASSES = {"task": "multiclass", "num_classes": 4, "mode": "classwise", "from_logits": True}
CASES = {
    "distinct": (Options(), binary(500)),
    "tied": (Options(), binary(500, levels=20)),
    "macro": (Options(**CLASSES), multiclass(300)),
    "each class": (Options(**CLASSES, average=None), multiclass(300)),
}


def report(samples, keys=None):
    return ReportMeasure(15, 0.9, keys).value(samples)


@pytest.mark.parametrize("case", CASES)
def test_each_key_alone_has_its_value_in_the_whole_report(case):
    options, data = CASES[case]
    samples = ReportMeasure().samples(options, *data)
    for key, value in report(samples).items():
        alone = report(samples, [key])
        assert_same(alone.pop(key), value)
        assert not alone or {key, *alone} == {"pvalue", "pvalue_adjusted"}  # they come together


def test_no_keys_leave_only_n():
    samples = ReportMeasure().samples(Options(), *binary(50))
    ((_, statistics),) = ReportMeasure(15, 0.9, ()).statistics(samples, AdaptiveTest())
    assert_same(statistics, {"n": torch.tensor([50.0], dtype=torch.float64)})
    assert report(samples, ()) == {}


@pytest.mark.parametrize("levels", [None, 20])
def test_rank_ece_alone_takes_the_work_of_its_own_metric(levels):
    with accelerator(CPU) as device:
        samples = ReportMeasure().samples(
            Options(), *(x.to(device) for x in binary(500, levels=levels))
        )
        with Counter() as own:
            RankMeasure("average", 0).value(samples)
        with Counter() as asked:
            report(samples, ["rank_ece"])
    assert asked.waits == own.waits
    assert asked.launches <= own.launches + 1  # for n


@pytest.mark.parametrize("keys", [None, *([key] for key in ReportMeasure.offered)])
def test_the_keys_share_one_pass(keys, monkeypatch):
    passes, windows = [], Tally.windows
    monkeypatch.setattr(Tally, "windows", lambda *args: passes.append(args[0]) or windows(*args))
    measure, samples = (
        ReportMeasure(15, 0.9, keys),
        ReportMeasure().samples(Options(), *binary(500)),
    )
    ((tally, _),) = measure.statistics(samples, AdaptiveTest())
    # The multiscale estimate cuts its blocks by Σ v, which it must know beforehand.
    expected = (keys != ["n"]) + any(
        "multiscale" in key or key == "rms_ece" for key in measure.keys
    )
    assert passes.count(tally) == expected
    assert len(passes) <= expected + 1  # the other is over the repeated ties

"""The named results."""

import pytest

from tests.support import assert_same, binary, feed
from torch_rankece import BinnedECE, MultiscaleECE, RankECE, functional
from torch_rankece.functional import Comparison, Interval, compare_calibration


@pytest.mark.parametrize(
    ("name", "metric"),
    [("rank_ece", RankECE), ("binned_ece", BinnedECE), ("multiscale_ece", MultiscaleECE)],
)
def test_every_interval_is_named_and_unpacks_as_a_pair(name, metric):
    data = binary(500)
    of_function = getattr(functional, f"{name}_interval")(*data)
    of_metric = feed(metric(), *data).confidence_interval()
    for interval in of_function, of_metric:
        low, high = interval
        assert isinstance(interval, Interval) and isinstance(interval, tuple)
        assert interval.low is low and interval.high is high and low < high
    assert_same(of_metric, of_function)


def test_a_comparison_is_of_the_public_type():
    preds, target = binary(500)
    result = compare_calibration(preds, preds**1.3, target)
    assert isinstance(result, Comparison) and result.low < result.difference < result.high

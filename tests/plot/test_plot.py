"""What the diagrams draw."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.calibration import calibration_curve

from tests.support import binary, feed
from torch_rankece import CalibrationReport
from torch_rankece.functional import calibration_report
from torch_rankece.plot import plot_cumulative, plot_reliability

PLOTS = [plot_reliability, plot_cumulative]


def test_reliability_matches_scikit_learn_and_scipy():
    z, y = binary(800, dtype=torch.float64)
    _, own = plt.subplots()
    figure, ax = plot_reliability(z, y, n_bins=5, confidence_level=0.9, ax=own)
    assert ax is own and figure is own.figure and len(plt.get_fignums()) == 1
    frequency, prediction = calibration_curve(y, z, n_bins=5)
    np.testing.assert_allclose(ax.lines[1].get_data(), [prediction, frequency])
    wilson = stats.binomtest(int(y[z < 0.2].sum()), int((z < 0.2).sum())).proportion_ci(
        0.9, "wilson"
    )
    np.testing.assert_allclose(ax.collections[0].get_segments()[0][:, 1], wilson)
    report, (text,) = calibration_report(z, y, confidence_level=0.9), ax.get_legend().get_texts()
    assert text.get_text().startswith(f"{100 * report['multiscale_ece'].sqrt():.1f} points off (")
    assert text.get_text().endswith(
        f"{report['rank_ece']:.2g}, p = {report['pvalue']:.2g}, n = 800"
    )


def test_an_interval_from_zero_gives_only_its_upper_end():
    z, y = torch.tensor([0.25, 0.75] * 400), torch.tensor([0, 1] * 300 + [1, 0] * 100)
    words = plot_reliability(z, y)[1].get_legend().get_texts()[0].get_text().split()
    high = 100 * calibration_report(z, y)["multiscale_ece_high"].sqrt()
    assert words[:2] == ["up", "to"] and high <= float(words[2]) < high + 0.1


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize("given_axes", [False, True])
def test_two_models_share_axes_in_two_colours_below_the_legend(plot, given_axes):
    figure, ax = plot(
        *binary(800, power=0.2), label="_$\\before{", ax=plt.subplots()[1] if given_axes else None
    )
    metric = feed(CalibrationReport(), *binary(800, power=1))
    getattr(metric, plot.__name__)(label="after", ax=ax)
    figure.canvas.draw()
    before, after = ax.lines[1:]
    names = [text.get_text().split(":")[0] for text in ax.get_legend().get_texts()]
    assert names[:2] == ["_$\\before{", "after"] and before.get_color() != after.get_color()
    highest = max(ax.transData.transform(line.get_xydata())[:, 1].max() for line in (before, after))
    assert highest < ax.get_legend().get_window_extent().y0


@pytest.mark.parametrize("near", [0, 1])
def test_the_axes_and_the_bins_fit_rare_outcomes(near):
    z = 0.01 * torch.rand(50_000).double()
    _, ax = plot_reliability((near - z).abs(), (near - torch.bernoulli(2 * z)).abs())
    x = ax.lines[1].get_xdata()
    assert len(x) == 15 and np.ptp(ax.get_xlim()) < 0.011 and np.ptp(ax.get_ylim()) < 0.05
    assert ax.get_xlim()[0] < x.min() < x.max() < ax.get_xlim()[1]


@pytest.mark.parametrize("n", [500, 200_000])
def test_the_cumulative_curve_is_the_running_sum(n):
    z, y = binary(n, dtype=torch.float64)
    _, ax = plot_cumulative(z, y)
    share, found = ax.lines[1].get_data()
    running = np.append(0, (y - z)[z.argsort()].cumsum(0) / n)
    np.testing.assert_allclose(found, running[np.round(share * n).astype(int)], atol=1e-12)
    assert share[-1] == 1 and len(share) < 10_000
    band = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert band == pytest.approx(2.2414 * float((z * (1 - z)).sum().sqrt()) / n, rel=1e-4)


@pytest.mark.parametrize("plot", PLOTS)
def test_the_class_with_the_smallest_pvalue_is_drawn_by_default(plot):
    z, y = (
        torch.stack(x, 1) for x in zip(*(binary(500, power=p) for p in (1, 3, 1.2)), strict=True)
    )
    options = {"task": "multilabel", "num_labels": 3}
    assert "label 1 (smallest p of 3)" in plot(z, y, **options)[1].get_title()
    chosen = plot(z, y, class_index=2, **options)[1].lines[1].get_data()
    np.testing.assert_allclose(chosen, plot(z[:, 2], y[:, 2])[1].lines[1].get_data())
    with pytest.raises(ValueError, match="class_index"):
        plot(z, y, class_index=3, **options)


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize("z", [[0.3] * 4, [0.0, 0.0, 1.0, 1.0], [1 - 1e-9, 1 - 1e-7, 1.0, 1.0]])
def test_degenerate_predictions_are_drawn(plot, z):
    figure, ax = plot(z, [0, 1, 1, 1])
    figure.canvas.draw()
    assert np.isfinite(ax.lines[1].get_data()).all()


@pytest.mark.parametrize("plot", PLOTS)
def test_too_few_samples_are_said_so(plot):
    with pytest.warns(UserWarning, match="at least two"):
        assert "got 0" in plot([], [])[1].texts[0].get_text()


@pytest.mark.parametrize("resolution", [None, 65_536])
@pytest.mark.parametrize("plot", PLOTS)
def test_the_report_draws_the_same(plot, resolution):
    data = binary(500, levels=30)
    _, ax = getattr(feed(CalibrationReport(resolution=resolution), *data), plot.__name__)()
    np.testing.assert_allclose(
        ax.lines[1].get_data(), plot(*data)[1].lines[1].get_data(), atol=1e-9
    )

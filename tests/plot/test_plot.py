"""What the diagrams draw."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.calibration import calibration_curve

from tests.support import binary, feed, multiclass
from torch_rankece import CalibrationReport, GroupReport, RobustReport
from torch_rankece.functional import (
    calibration_report,
    reliability_table,
    robust_report,
    selective_report,
)
from torch_rankece.plot import plot_cumulative, plot_groups, plot_reliability, plot_risk_coverage

PLOTS = [plot_reliability, plot_cumulative]


def hidden_points(ax):
    points = np.concatenate([ax.transData.transform(line.get_xydata()) for line in ax.lines[1:]])
    return ax.get_legend().get_window_extent().count_contains(points)


def legend_texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("options", [{}, {"strategy": "quantile"}, {"robust": True}])
def test_the_diagram_is_drawn_from_the_table(options):
    z, y = binary(900)
    rows, (_, ax) = (
        call(z, y, n_bins=6, **options) for call in (reliability_table, plot_reliability)
    )
    assert ax.lines[1].get_xydata().tolist() == [[x["predicted"], x["observed"]] for x in rows]
    ends = [bar[:, 1].tolist() for bar in ax.collections[0].get_segments()]
    assert ends == [[x["observed_low"], x["observed_high"]] for x in rows]
    assert ax.child_axes[0].patches[0].get_data().values.tolist() == [x["n"] for x in rows]


@pytest.mark.parametrize("legend", ["full", "label"])
def test_four_models_fit_a_column_whose_axes_run_over_the_data(legend):
    figure, ax = plt.subplots(figsize=(3.25, 3), layout="constrained")
    for k, name in enumerate(["DenseNet-161", "Inception v3", "ResNet-101", "ResNeXt-101"]):
        plot_reliability(*binary(3000, k, power=1 + k / 5), ax=ax, label=name, legend=legend)
    figure.canvas.draw()
    assert [*ax.get_xlim(), *ax.get_ylim()] == pytest.approx([0, 1, 0, 1], abs=0.03)
    box, (strip,) = ax.get_window_extent(), ax.child_axes
    assert min(box.size / figure.bbox.size) > 0.65 and not hidden_points(ax)
    assert box.y1 <= strip.bbox.y0 + 0.01 < strip.bbox.y1 <= ax.title.get_window_extent().y0
    assert ax.title.get_window_extent().y1 <= figure.bbox.y1
    assert len({line.get_marker() for line in ax.lines[1:]}) == 4


@pytest.mark.parametrize("plot", PLOTS)
def test_limits_that_were_set_stay(plot):
    ax = plot(*binary(300))[1]
    ax.set(xlim=(0.2, 0.9), ylim=(0, 0.5))
    plot(*binary(300, 1), ax=ax)[0].canvas.draw()
    assert (ax.get_xlim(), ax.get_ylim()) == ((0.2, 0.9), (0, 0.5))


@pytest.mark.parametrize("plot", PLOTS)
def test_the_legend_has_the_figures_or_the_name_or_nothing(plot):
    data = binary(300)
    method = getattr(feed(CalibrationReport(), *data), plot.__name__)
    for draw in method, lambda **options: plot(*data, **options):
        assert legend_texts(draw(label="_a $x$", legend="label")[1]) == ["_a $x$"]
        assert draw(label="a", legend=False)[1].get_legend() is None
        assert draw(legend="label")[1].get_legend() is None
        with pytest.raises(ValueError, match="legend must be 'full', 'label' or False; got True"):
            draw(legend=True)
    assert legend_texts(plot(*data, label="a")[1])[0] == "a: " + legend_texts(plot(*data)[1])[0]


@pytest.mark.parametrize("plot", PLOTS)
def test_a_confidence_has_the_words_of_a_top_class(plot):
    drawn = plot(*binary(99), task="confidence")[1]
    top = plot(*multiclass(99), task="multiclass", num_classes=4, from_logits=True)[1]
    assert (drawn.get_xlabel(), drawn.get_ylabel()) == (top.get_xlabel(), top.get_ylabel())
    assert "confidence" in drawn.get_xlabel().lower()
    assert "prediction" in plot(*binary(99))[1].get_xlabel().lower()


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
    assert text.get_text().split("\n")[1] == f"p = {report['pvalue']:.2g}, n = 800"
    assert "rankECE" not in text.get_text()  # Its own p-value is another one.


def test_an_interval_from_zero_gives_only_its_upper_end():
    z, y = torch.tensor([0.25, 0.75] * 400), torch.tensor([0, 1] * 300 + [1, 0] * 100)
    words = plot_reliability(z, y)[1].get_legend().get_texts()[0].get_text().split()
    high = 100 * calibration_report(z, y)["multiscale_ece_high"].sqrt()
    assert words[:2] == ["up", "to"] and high <= float(words[2]) < high + 0.1


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize("given_axes", [False, True])
def test_two_models_share_axes_in_two_colours_clear_of_the_legend(plot, given_axes):
    figure, ax = plot(
        *binary(800, power=0.2), label="_$\\before{$", ax=plt.subplots()[1] if given_axes else None
    )
    metric = feed(CalibrationReport(), *binary(800, power=1))
    getattr(metric, plot.__name__)(label="after", ax=ax)
    figure.canvas.draw()
    before, after = ax.lines[1:]
    names = [text.get_text().split(":")[0] for text in ax.get_legend().get_texts()]
    assert names[:2] == ["_$\\before{$", "after"] and before.get_color() != after.get_color()
    assert not hidden_points(ax)


@pytest.mark.parametrize("near", [0, 1])
def test_the_axes_and_the_bins_fit_rare_outcomes(near):
    z = 0.01 * torch.rand(50_000).double()
    _, ax = plot_reliability((near - z).abs(), (near - torch.bernoulli(2 * z)).abs())
    x = ax.lines[1].get_xdata()
    assert len(x) == 15 and np.ptp(ax.get_xlim()) < 0.011 and np.ptp(ax.get_ylim()) < 0.05
    assert ax.get_xlim()[0] < x.min() < x.max() < ax.get_xlim()[1]


def test_a_nearly_empty_bin_does_not_stretch_the_axes():
    z = np.append(np.linspace(0.005, 0.01, 5000), 0.001)
    ax = plot_reliability(z, np.arange(5001) % 100 == 1)[1]
    assert ax.collections[0].get_segments()[0][1, 1] > 0.5 and ax.get_ylim()[1] < 0.05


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
        assert "got 1" in plot([0.3], [1])[1].texts[0].get_text()


@pytest.mark.parametrize("resolution", [None, 65_536])
@pytest.mark.parametrize("plot", PLOTS)
def test_the_report_draws_the_same(plot, resolution):
    data = binary(500, levels=30)
    _, ax = getattr(feed(CalibrationReport(resolution=resolution), *data), plot.__name__)()
    np.testing.assert_allclose(
        ax.lines[1].get_data(), plot(*data)[1].lines[1].get_data(), atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize(("size", "layout"), [((6.4, 4.8), "tight"), ((9, 6), "constrained")])
def test_the_texts_fit_six_small_panels(size, layout):
    figure, panels = plt.subplots(2, 3, figsize=size, layout=layout)
    options = {"task": "multiclass", "num_classes": 4, "mode": "classwise", "from_logits": True}
    for index, ax in enumerate(panels.flat):
        for name in ([None], ["a longer name"], ["before", "after"])[index // 2]:
            PLOTS[index % 2](*multiclass(2000), label=name, ax=ax, **options)
    figure.canvas.draw()
    for ax in panels.flat:
        box, legend = ax.get_window_extent(), ax.get_legend().get_window_extent()
        assert box.width > figure.bbox.width / 5
        assert box.x0 < legend.x0 < legend.x1 < box.x1
        # A reliability diagram 1.3 inches wide has no corner that quite holds a full legend.
        assert hidden_points(ax) <= (layout == "tight" and "Reliability" in ax.get_title())
        assert ax.title.get_window_extent().width < 1.15 * box.width
        assert ax.yaxis.label.get_window_extent().height < box.height


@pytest.mark.parametrize("given", ["robust", "cluster", "sample_weight"])
def test_the_function_draws_what_the_robust_report_does(given):
    z, y = (x.view(100, 4, 5) for x in binary(2000))
    option = {"robust": True, "cluster": torch.arange(100) // 2, "sample_weight": 1 + y[:, 0, 0]}
    units = {} if given == "robust" else {given: option[given]}
    metric = RobustReport()
    metric.update(z, y, **units)
    found, expected = plot_reliability(z, y, **{given: option[given]}), metric.plot_reliability()
    np.testing.assert_allclose(*(ax.collections[0].get_segments() for _, ax in (found, expected)))
    pvalue = robust_report(z, y, **units)["pvalue"]
    assert f"p = {pvalue:.2g}," in found[1].get_legend().get_texts()[0].get_text()


@pytest.mark.parametrize("names", [["a", "$b{", "c", "d"], {1: "$b{", 0: "a", 2: "c", 3: "d"}])
def test_the_title_names_the_class(names):
    options = {"task": "multiclass", "num_classes": 4, "mode": "classwise", "from_logits": True}
    figure, ax = plot_reliability(*multiclass(200), class_names=names, class_index=1, **options)
    figure.canvas.draw()
    assert ax.get_title() == "Reliability, class $b{"
    with pytest.raises(ValueError, match="class_names holds 2 names"):
        plot_reliability(*multiclass(200), class_names=["a", "b"], **options)


def test_groups_keep_the_order_of_their_names_and_otherwise_the_worst_come_first():
    names, z = ["May", "June", "July"], torch.full((3000,), 0.5)
    month = np.repeat(names, 1000)
    y = torch.arange(3000) % 10 < torch.tensor([5, 9, 7]).repeat_interleave(1000)
    metric = GroupReport(group_names=names)
    metric.update(z, y, month)
    drawn = plot_groups(z, y, month, group_names=names), metric.plot_groups()
    rows = [[x.get_text() for x in ax.get_yticklabels()] for _, ax in drawn]
    assert rows == [names, names]
    np.testing.assert_allclose(drawn[0][1].collections[1].get_offsets()[:, 0], [0, 40, 20], atol=1)
    ax = plot_groups(z, y, month)[1]
    assert [x.get_text() for x in ax.get_yticklabels()] == ["June", "July", "May"]


@pytest.mark.parametrize("n", [800, 50_000])
def test_the_risk_curve_counts_mistakes_and_marks_the_threshold(n):
    z, y = binary(n, dtype=torch.float64, power=1)
    options = {"task": "confidence", "max_risk": 0.25}
    figure, ax = plot_risk_coverage(z, y, label="_$a{", **options)
    figure.canvas.draw()
    (promise, line), report = ax.lines, selective_report(z, y, **options)
    answered = np.round(line.get_xdata() * n).astype(int)
    mistakes = (1 - y[z.argsort(descending=True)]).cumsum(0).numpy()
    np.testing.assert_allclose(line.get_ydata(), mistakes[answered - 1] / answered)
    assert answered[-1] == n and len(answered) < 5000 and promise.get_ydata()[0] == 0.25
    marked = line.get_xydata()[line.get_markevery()].tolist()
    assert marked == [[report["coverage"], report["risk"]]]
    assert legend_texts(ax)[0].startswith(f"_$a{{: answers {report['coverage']:.1%} at a risk up")


def test_a_risk_curve_without_a_threshold_has_no_marker():
    figure, ax = plot_risk_coverage(*binary(50), max_risk=0.01)
    figure.canvas.draw()
    assert ax.lines[1].get_markevery() == [] and "answers 0.0%" in legend_texts(ax)[0]
    with pytest.warns(UserWarning, match="at least two"):
        assert "got 0" in plot_risk_coverage([], [])[1].texts[0].get_text()

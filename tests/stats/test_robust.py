"""The robust report: against independent computations, and a subset of the study."""

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics import brier_score_loss

from benchmarks.performance.counter import Counter
from benchmarks.performance.pretend_device import CPU, accelerator
from benchmarks.studies.scenarios import Model, calibrated, logistic, temperature
from benchmarks.studies.study_robust import independent_coverage, reports, share, simulate
from tests.support import SHARED, assert_same, binary, needs_shared
from torch_rankece import RobustReport
from torch_rankece._inputs.options import Options
from torch_rankece._reports.robust_report import RobustMeasure
from torch_rankece.functional import calibration_report, robust_report


def weighted_ece(z, y, w, bins=15):
    cell = np.digitize(z, np.arange(1, bins) / bins)
    return np.abs(np.bincount(cell, w * (y - z))).sum() / w.sum()


def assert_weighted_means(z, y, w, **more):
    report = robust_report(z, y, sample_weight=w, **more)
    assert report["ece"] == pytest.approx(weighted_ece(z, y, w), rel=1e-10)
    assert report["brier"] == pytest.approx(brier_score_loss(y, z, sample_weight=w), rel=1e-10)
    assert report["bias"] == pytest.approx(np.average(z - y, weights=w), rel=1e-9)


def test_weighted_means():
    z, y = (x.numpy() for x in binary(3000, levels=30, dtype=torch.float64))
    assert_weighted_means(z, y, np.random.default_rng(0).exponential(size=3000))


@needs_shared
def test_basketball_games_are_not_rejected():
    data = np.load(SHARED / "data/march_madness_in_game.npz")
    z, y, game = data["preds"], data["target"], data["cluster"]
    assert calibration_report(z, y)["pvalue"] < 1e-50
    assert robust_report(z, y, cluster=game)["pvalue"] > 0.1
    assert_weighted_means(z, y, 1 / np.bincount(game)[game], cluster=game)


def test_one_value_gives_the_products_across_units_and_nearly_students_test():
    rng = np.random.default_rng(0)
    y = rng.random((200, 50)) < rng.uniform(0.32, 0.72, (200, 1))
    report, means = robust_report(np.full(y.shape, 0.5), y), y.mean(1) - 0.5
    across = np.outer(means, means)[~np.eye(200, dtype=bool)].mean()
    assert report["multiscale_ece"] == pytest.approx(across, rel=1e-9)
    assert report["pvalue"] == pytest.approx(1.5 * stats.ttest_1samp(means, 0).pvalue, rel=0.4)


def test_copies_within_a_unit_add_no_evidence():
    z, y = binary(300)
    once, often = robust_report(z, y), robust_report(*(x[:, None].expand(-1, 64) for x in (z, y)))
    assert_same(often | {"n": often["n"] / 64}, once, 1e-7)


def test_the_logarithm_keeps_falling_with_the_evidence():
    found = [robust_report(*binary(n, power=2))["log10_pvalue"] for n in (200, 800, 3200, 50_000)]
    assert found == sorted(found, reverse=True) and -torch.inf < found[-1] < -50


@pytest.mark.parametrize("z", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("y", [0, 1])
def test_units_that_all_agree(z, y):
    report = robust_report([z] * 100, [y] * 100)
    assert report["multiscale_ece"] == pytest.approx((z - y) ** 2)
    assert report["pvalue"] == 1 if z == y else report["pvalue"] < 1e-6
    assert not any(value.isnan() for value in report.values())


def test_no_positive_where_a_few_were_expected_is_no_alarm():
    assert robust_report(torch.full((30, 400), 0.03), torch.zeros(30, 400))["pvalue"] > 0.2


def test_too_few_units_warn():
    z, y = binary(1000)
    with pytest.warns(UserWarning, match="Too few independent units.*: 5,"):
        robust_report(z.view(5, -1), y.view(5, -1))
    with pytest.warns(UserWarning, match=r"Too few.*1\.0 allowing for their sizes and weights"):
        robust_report(z, y, sample_weight=[1e6] + [1] * 999)
    with pytest.warns(UserWarning, match="Too few"):
        report = robust_report(z, y, cluster=[7] * 1000)
    assert report["pvalue"].isnan() and report["multiscale_ece"].isnan() and report["ece"] > 0


def test_twenty_units_are_enough():
    z, y = binary(1000)
    with pytest.warns(UserWarning, match="Too few independent units.*: 19,"):
        robust_report(z[:950].view(19, -1), y[:950].view(19, -1))
    assert 0 < robust_report(z.view(20, -1), y.view(20, -1))["pvalue"] <= 1


@pytest.mark.parametrize(("units", "z"), [(20, 0.2), (30, 0.03), (30, 0.065), (30, 0.5)])
def test_the_exact_level_where_a_unit_has_one_outcome(units, z):
    """Few positives or none leave the bootstrap little to draw from."""
    mass = stats.binom.pmf(np.arange(units + 1), units, z)
    p = np.zeros(units + 1)
    for k in np.flatnonzero(mass > 1e-4):
        p[k] = robust_report([z] * units, np.arange(units) < k)["pvalue"]
    assert mass[p <= 0.05].sum() <= 0.05 and mass[p <= 0.01].sum() <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "power"),
    [("30 images", 0.65), ("30 images, 1% positives", 0.45), ("400 patients, five values", 0.8)],
)
def test_level_power_and_coverage(name, power):
    null, other = simulate(name, calibrated, 200), simulate(name, temperature(1.5), 60)
    assert share(other["pvalue"] <= 0.05) >= power
    assert share(null["pvalue"] <= 0.05) <= 0.07 and share(null["pvalue"] <= 0.01) <= 0.02
    assert share(null["covered"]) >= 0.92 and share(other["covered"]) >= 0.92


@pytest.mark.slow
def test_thinned_negatives_are_weighted_back():
    found = simulate("5,000 samples, 10% of negatives kept", temperature(1.5), 40)
    assert share(found["pvalue"] <= 0.05) > 0.9 and share(found["covered"]) >= 0.92


def test_underconfidence_is_found_too():
    assert (
        share(simulate("60 images, tied at tenths", temperature(1 / 1.5), 40)["pvalue"] <= 0.05)
        > 0.7
    )


@pytest.mark.slow
def test_a_narrow_error_is_covered():
    assert independent_coverage("uniform, z − z⁴⁰/2", 3000, 50) >= 0.9


@needs_shared
def test_a_rare_label_is_covered():
    z, curve = (
        np.load(SHARED / "data/ecg_6_labels.npz")["preds"][:, 3].astype(float),
        logistic(2, 1.45),
    )
    model = Model(lambda rng, shape: rng.choice(z, shape), curve)
    drawn = zip(*(x.T for x in model.sample(np.random.default_rng(0), len(z), 50)), strict=True)
    found = reports(({"preds": x, "target": y} for x, y in drawn), np.mean((curve(z) - z) ** 2))
    assert share(found["covered"]) >= 0.92


def calibrated_images(count, seed=0):
    """Each image's pixels share some of their luck."""
    rng = np.random.default_rng(seed)
    score = rng.normal(size=(count, 32, 32))
    luck = 0.8 * rng.normal(size=(count, 1, 1)) + 0.6 * rng.normal(size=score.shape)
    return torch.tensor(stats.norm.cdf(score)), torch.tensor(score + luck > 0)


@pytest.mark.parametrize("count", [25, 70])  # the rows of 70 go round the folds twice
def test_an_image_without_its_batch_dimension_warns_and_both_remedies_work(count):
    z, y = calibrated_images(count)
    bare, batched, clustered = RobustReport(), RobustReport(), RobustReport()
    for index, (preds, target) in enumerate(zip(z, y, strict=True)):
        bare.update(preds, target)
        batched.update(preds[None], target[None])
        clustered.update(preds, target, cluster=[index] * 32)
    with pytest.warns(UserWarning, match=r"Neighbouring rows.*preds\[None\].*cluster"):
        assert bare.compute()["pvalue"] < 0.05
    assert_same(batched.compute(), robust_report(z, y))
    assert_same(clustered.compute(), robust_report(z, y, cluster=range(count)))
    assert min(batched.compute()["pvalue"], clustered.compute()["pvalue"]) > 0.05


def test_sorted_rows_are_not_taken_for_dependent_ones():
    z, y = binary(20_000, power=3)
    by_value, by_label = z.argsort(), y.argsort()
    length = torch.arange(50) <= torch.arange(400)[:, None] // 8
    for found in (
        robust_report(z[by_label], y[by_label]),
        robust_report(z[by_value].view(400, 50), y[by_value].view(400, 50)),
        robust_report(z.view(400, 50), y.view(400, 50).where(length, -1), ignore_index=-1),
        robust_report(torch.full((400, 50), 0.3), torch.ones(400, 50)),
    ):
        assert found["pvalue"] < 1e-6


def measured(keys, *data):
    measure, options = RobustMeasure(15, 0.9, keys), Options()
    samples = measure.samples(options, *data)
    with Counter() as counter:
        return measure.value(samples), counter.launches


def test_each_key_alone_has_its_value_in_the_whole_report():
    for key, value in measured(None, *binary(200))[0].items():
        assert_same(measured([key], *binary(200))[0], {key: value})


def test_only_what_is_asked_for_is_computed():
    with accelerator(CPU) as device:
        data = [x.to(device) for x in binary(200)]
        whole, means, test, estimate = (
            measured(keys, *data)[1] for keys in (None, ["ece"], ["pvalue"], ["multiscale_ece"])
        )
    assert means < whole / 5 and max(test, estimate) < whole - 100
    assert measured(["ece"], *(x.view(5, -1) for x in binary(200)))[0]["ece"] > 0  # no warning


def test_the_advice_on_options_works():
    z, y = binary(400)
    for n_bins in "sqrt", 251:
        with pytest.raises(ValueError, match="as a number or as edges, for at most 250"):
            robust_report(z, y, n_bins=n_bins)
    for n_bins in 250, np.linspace(0, 1, 251):
        found = robust_report(z, y, n_bins=n_bins)["ece"]
        assert found == pytest.approx(weighted_ece(z.numpy(), y.numpy(), np.ones(400), 250))
    with pytest.raises(ValueError, match="Leave resolution out"):
        RobustMeasure(15, 0.95).store(Options(), resolution=64)
    assert RobustMeasure(15, 0.95).store(Options()).num_problems == 1


def test_the_advice_on_many_classes_works():
    probs, y = torch.randn(100, 769).softmax(1), torch.randint(769, (100,))
    task = {"task": "multiclass", "num_classes": 769}
    with pytest.raises(ValueError, match="Use mode='confidence', or fewer labels"):
        robust_report(probs, y, **task, mode="classwise")
    gap = probs.amax(1).mean() - (probs.argmax(1) == y).double().mean()
    assert robust_report(probs, y, **task, mode="confidence")["bias"] == pytest.approx(
        float(gap), abs=1e-6
    )
    z, labels = probs[:, :2], y[:, None] == torch.arange(2)
    found = robust_report(z, labels, task="multilabel", num_labels=2, average=None)["bias"]
    assert_same(found, (z.double() - labels.double()).mean(0))


def test_the_error_bars_are_those_of_the_units():
    z, y = binary(400, dtype=torch.float64)

    def bars(metric, *data):
        metric.update(*data)
        return np.array(metric.plot_reliability()[1].collections[0].get_segments())[..., 1]

    copies = bars(RobustReport(n_bins=2), *(x[:, None].expand(-1, 100) for x in (z, y)))
    halves = [stats.binomtest(int(y[half].sum()), int(half.sum())) for half in (z < 0.5, z >= 0.5)]
    np.testing.assert_allclose(
        copies, [x.proportion_ci(method="wilson") for x in halves], atol=0.006
    )


def test_twenty_equal_clusters_are_enough_however_they_are_named_and_nineteen_are_not():
    z, y = binary(1900)
    for naming in range(40):
        robust_report(z, y, cluster=[f"site{naming}-{i % 20}" for i in range(1900)])
        with pytest.warns(UserWarning, match="Too few independent units.*: 19,"):
            robust_report(z, y, cluster=[f"site{naming}-{i % 19}" for i in range(1900)])


@pytest.mark.slow
def test_weights_that_follow_the_label_warn_until_the_heavy_rows_are_sampled_more():
    def report(least_chance):
        z = 1.5 * torch.randn(2400).double() - 1
        y = torch.bernoulli(z.sigmoid())
        chance = (1.5 * torch.randn(2400) - 1.7 - 1.5 * y).sigmoid().clamp(min=least_chance)
        kept = torch.rand(2400) < chance
        return robust_report(z[kept], y[kept], sample_weight=1 / chance[kept], from_logits=True)

    for _ in range(5):
        with pytest.warns(UserWarning, match="weights are very uneven"):
            report(0)
    assert sum(report(0.2)["pvalue"] < 0.05 for _ in range(60)) <= 6

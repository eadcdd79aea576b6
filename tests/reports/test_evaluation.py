"""Every route to a result goes through one evaluation, and warnings follow the state."""

import pytest
import torch
from torchmetrics import MetricCollection

from tests.lightning.models import TASK, Model, our_warnings, trainer
from tests.support import binary, multiclass
from torch_rankece import (
    CalibrationCallback,
    GroupReport,
    MultiscaleECE,
    RankECE,
    RobustReport,
    TemperatureFit,
    functional,
    plot,
)
from torch_rankece._state import exact


def one_image():
    z = torch.rand(256, 64)
    return z, torch.rand(8, 1).repeat_interleave(32, 0) < z


@pytest.mark.parametrize(
    ("draw", "cause"),
    [(one_image, "Neighbouring rows"), (lambda: binary(12), "Too few independent units")],
)
def test_every_route_gives_the_robust_reports_warning(draw, cause):
    z, y = draw()
    report, grouped = RobustReport(), GroupReport(group_names=[0], robust=True)
    for route in (
        report.compute,
        report.summary,
        report.plot_reliability,
        grouped.compute,
        grouped.summary,
        grouped.plot_groups,
        lambda: functional.calibration_summary(z, y, robust=True),
        lambda: plot.plot_reliability(z, y, robust=True),
        lambda: plot.plot_groups(z, y, [0] * len(z), robust=True),
    ):
        for metric, groups in (report, ()), (grouped, ([0] * len(z),)):
            metric.reset()
            metric.update(z, y, *groups)
        with pytest.warns(UserWarning, match=cause):
            route()


def test_the_warning_of_neighbouring_rows_comes_once_until_a_reset():
    metric = RobustReport()
    for _ in range(2):
        with our_warnings() as texts:
            for _ in range(2):
                metric.update(*one_image())
                metric.compute()
            metric.summary()
        assert [text[:17] for text in texts] == ["Neighbouring rows"]
        metric.reset()


@pytest.mark.parametrize("shared", [False, True])
def test_the_warning_of_dependence_follows_the_state(shared):
    (z, y), metric = binary(5000), MultiscaleECE()
    fed = MetricCollection({"a": RankECE(), "b": metric}) if shared else metric

    def warnings_after(*batch):
        fed.reset()
        fed.update(*batch)
        with our_warnings() as texts:
            for _ in range(2):
                (fed["b"] if shared else metric).confidence_interval()
        return len(texts)

    rows = z.view(50, 100), y.view(50, 100)
    assert [warnings_after(*x) for x in (rows, (z, y), rows)] == [1, 0, 1]


def test_it_follows_a_merge():
    flat, rows = MultiscaleECE(), MultiscaleECE()
    flat.update(*binary(100))
    rows.update(*(x.view(10, 10) for x in binary(100)))
    flat.merge_state(rows)
    with pytest.warns(UserWarning, match="10 entries"):
        flat.confidence_interval()


def test_a_second_failed_fit_warns_after_a_reset():
    metric = TemperatureFit(task="multiclass", num_classes=2)
    for _ in range(2):
        metric.reset()
        metric.update([[0.9, 0.1]] * 4, [0] * 4)
        with pytest.warns(UserWarning, match="has the largest logit"):
            metric.compute()


def test_an_epoch_with_groups_and_figures_sorts_twice_and_so_does_a_runs_summary(monkeypatch):
    sorts, tally_of = [], exact.tally_of
    monkeypatch.setattr(exact, "tally_of", lambda keys: sorts.append(keys) or tally_of(keys))
    options = {"group_by": 2, "group_names": [0, 1], "figures": True, "summary": True}
    batch = *multiclass(400), torch.arange(400) % 2
    model = Model(lambda logits, y: {"logits": logits, "target": y})
    data = torch.utils.data.DataLoader([batch], None)
    run = trainer(CalibrationCallback(**TASK, **options), max_epochs=3, num_sanity_val_steps=0)
    run.fit(model, data, data)
    assert len(sorts) == 2 * 3 + 2

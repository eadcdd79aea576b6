"""The spline against an independent optimiser and known truths."""

import math

import numpy as np
import pytest
import torch
import torch.distributed as dist
from scipy.optimize import minimize
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from benchmarks.performance.pretend_device import CPU, accelerator
from tests import ranks
from tests.fit.support import draw
from torch_rankece import calibrate
from torch_rankece._fit import spline
from torch_rankece._state.logit_sample import Rows
from torch_rankece.functional import fit_calibration

FIVE = {"task": "multiclass", "num_classes": 5, "from_logits": True}


def bent(n, classes=5):
    """Logits that are too sure only where they are large, their labels, and the true logits."""
    z = 5 * torch.randn(n, classes)
    true = 2.5 * ((z - z.amax(1, keepdim=True)) / 2.5).tanh()
    return z, draw(true), true


def by_definition(u, knots, slopes, offset):
    """The new logits, with g integrated from 0 as a sum of hinges."""

    def g(x):
        hinges = (x[..., None] - knots).relu() - (-knots).relu()
        return slopes[0] * x + hinges @ slopes.diff()

    if offset is None:
        return g(u.softmax(1).logit())
    return torch.stack([0 * u[:, 0], offset + g(u[:, 1] - u[:, 0])], 1)


@pytest.mark.parametrize("classes", [2, 5])
def test_it_is_the_optimum_of_its_definition(classes):
    u, weight = 2.5 * torch.randn(3000, classes, dtype=torch.float64), 2 * torch.rand(3000)
    y = draw(2 * (u - u.mean(1, keepdim=True)).sin() + u / 4 + torch.arange(classes) / 2)
    chunks = [spline.Chunk.of(Rows(u.float(), y, weight))]
    found = spline.fit(chunks, spline.identity(chunks))

    x = (u.softmax(1).logit() if classes > 2 else u.diff()).numpy()
    w = weight[:, None].numpy() + 0 * x
    unsure = w / np.cosh(x / 2) ** 2
    share = (unsure / unsure.sum() + (classes == 2) * w / w.sum()).ravel()
    below = [share[x.ravel() <= knot].sum() / share.sum() for knot in found.knots.tolist()]
    assert below == pytest.approx(np.arange(1, 8) / 8, abs=0.003)

    def objective(theta):
        theta = torch.tensor(theta, requires_grad=True)
        s, b = theta[:8], theta[8]
        new = by_definition(u, found.knots, s, b if classes == 2 else None)
        loss = cross_entropy(new, y, reduction="none") @ weight.double()
        loss += s.diff().square().sum() / (2 * 0.3**2) + ((s - 1).square().sum() + b**2) / 2
        return loss.item(), torch.autograd.grad(loss, theta)[0].numpy()

    bounds = [(0.01, None)] * 8 + [(None, None)]
    best = minimize(objective, np.ones(9), jac=True, bounds=bounds, options={"ftol": 1e-14}).x
    assert min(best[:8]) == 0.01  # The bound is reached, and so is tested.
    assert [*found.slopes, found.offset or 0] == pytest.approx(best, abs=2e-3)


def test_auto_bends_where_that_helps_and_keeps_the_order_of_the_classes():
    (z, y, _), (new, new_y, true) = bent(4000), bent(20_000)
    result = fit_calibration(z, y, **FIVE)
    linear = fit_calibration(z, y, method=["none", "temperature", "temperature_shift"], **FIVE)
    assert result.method == "spline" and result.temperature == linear.temperature
    loss, least = cross_entropy(result(new), new_y), cross_entropy(true, new_y)
    assert loss - least < (cross_entropy(linear(new), new_y) - least) / 2
    assert result.after["log_loss"] == pytest.approx(float(loss), abs=0.04)
    assert (result(new).gather(1, new.argsort(1)).diff() >= 0).all()
    assert "No top class changes" in str(result)
    parts = (torch.tensor(result.to_dict()["spline"][x]).double() for x in ("knots", "slopes"))
    expected = by_definition(new.double() / result.temperature, *parts, None)
    torch.testing.assert_close(result(new), expected.float(), rtol=1e-4, atol=1e-4)


def test_a_binary_spline_is_the_same_in_one_column_and_in_two():
    z = 6 * torch.randn(6000)
    y, columns = (2 * z.tanh() + 0.5).sigmoid().bernoulli(), torch.stack([z.cos(), z.cos() + z], 1)
    one, two = (fit_calibration(x, y, from_logits=True) for x in (z, columns))
    assert one.method == two.method == "spline"
    torch.testing.assert_close(one(z), two(columns).diff()[:, 0], rtol=0, atol=0.03)
    least = binary_cross_entropy_with_logits(2 * z.tanh() + 0.5, y)
    linear = fit_calibration(z, y, method="temperature_shift", from_logits=True)
    left, left_by_line = (binary_cross_entropy_with_logits(x(z), y) - least for x in (one, linear))
    assert left < left_by_line / 4
    threshold = float(str(one).split("new probability with ")[1].split(".\n")[0])
    assert torch.equal((one(z).sigmoid() > threshold)[z.abs() > 0.01], (z > 0)[z.abs() > 0.01])


def test_rows_of_little_weight_do_not_bend_it():
    z, y, true = bent(4000)
    options = FIVE | {"method": ["none", "spline"]}
    both, counts = (torch.cat([z, z]), torch.cat([y, draw(z)])), torch.arange(8000) < 4000
    assert fit_calibration(*both, sample_weight=1e-4 + ~counts, **options).method == "none"
    result = fit_calibration(*both, sample_weight=1e-4 + counts, **options)
    assert cross_entropy(result(z), y) < 1.02 * cross_entropy(true, y)


def test_copies_of_a_row_do_not_earn_a_spline():
    z = 2 * torch.randn(40, 5)
    data, options = (z.repeat(50, 1), draw(z).repeat(50)), FIVE | {"method": ["none", "spline"]}
    assert fit_calibration(*data, **options).method == "spline"
    assert fit_calibration(*data, cluster=torch.arange(40).repeat(50), **options).method == "none"


@pytest.mark.parametrize("mask", [-math.inf, -1e4])
def test_masked_classes_change_nothing_and_stay_masked(mask):
    z, y, _ = bent(1500, 3)
    padded, options = (
        nn.functional.pad(z, (0, 2), value=mask),
        {"method": ["temperature", "spline"]},
    )
    result = fit_calibration(padded, y, **FIVE | options)
    expected = fit_calibration(z, y, **FIVE | options | {"num_classes": 3})(z).softmax(1)
    assert result.method == "spline" and not result(padded).softmax(1)[:, 3:].any()
    torch.testing.assert_close(result(padded).softmax(1)[:, :3], expected, rtol=0, atol=0.01)


def test_multilabel_tasks_get_none():
    z, options = 6 * torch.randn(3000, 2), {"task": "multilabel", "num_labels": 2}
    data = z.sigmoid(), (2 * z.tanh()).sigmoid().bernoulli()
    assert fit_calibration(*data, **options).method != "spline"
    with pytest.raises(ValueError, match="no spline"):
        fit_calibration(*data, method="spline", **options)


def head():
    model = nn.Linear(5, 5)
    model.load_state_dict({"weight": torch.eye(5), "bias": torch.zeros(5)})
    return model


def test_calibrate_folds_the_linear_fit_and_its_advice_does_better():
    (z, y, _), (new, new_y, _) = bent(4000), bent(20_000)
    folded = calibrate(model := head(), [(z, y)], **FIVE)
    assert folded.method == "temperature" and folded.to_dict()["format_version"] == 1
    assert "'spline' would do clearly better" in str(folded) and "as_module()" in str(folded)
    shipped = nn.Sequential(head(), calibrate(head(), [(z, y)], fold=False, **FIVE).as_module())
    assert cross_entropy(shipped(new), new_y) < 0.99 * cross_entropy(model(new), new_y)


@pytest.mark.slow
@pytest.mark.parametrize("device", ["pretend", "cuda"])
@pytest.mark.parametrize("classes", [2, 5])
def test_an_accelerator_gives_the_same_fit(classes, device):
    if device == "cuda" and not torch.cuda.is_available():
        pytest.skip("there is no GPU")
    z, y, _ = bent(600, classes)
    p, options = z.softmax(1), {"task": "multiclass", "num_classes": classes, "method": "spline"}
    with accelerator(CPU if device == "pretend" else torch.device("cuda")) as there:
        result = fit_calibration(p.to(there), y.to(there), **options)
        found = result.as_module().to(there)(p.to(there))
    expected = fit_calibration(p, y, **options)(p)
    torch.testing.assert_close(getattr(found, "hidden", found).cpu(), expected, rtol=0, atol=0.02)


def on_ranks_every_rank_gets_the_spline_of_all_rows(rank, world):
    torch.manual_seed(0)
    z, y, _ = bent(3000)
    mine = torch.arange(3000).tensor_split([400])[rank]
    result = calibrate(head(), [(z[mine], y[mine])], fold=False, **FIVE)
    assert result.method == "spline"
    torch.testing.assert_close(result(z), fit_calibration(z, y, **FIVE)(z), rtol=0, atol=1e-2)
    dist.all_gather_object(everyones := [None] * world, result)
    assert everyones == [result] * world


outcomes = ranks.outcomes_on(2)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ranks.scenarios(globals()))
def test_on_every_rank(outcomes, scenario):
    assert [x[scenario] for x in outcomes] == [None] * len(outcomes)

"""Tests on a real GPU. Each is also rehearsed on the CPU, so that its own code is known to run."""

from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch.utils.data import DataLoader, TensorDataset

from tests.devices import MAKERS, fitted_and_grouped
from tests.support import ROOT, binary, feed, multiclass, python
from torch_rankece import (
    CalibrationReport,
    GroupReport,
    TemperatureFit,
    TemperatureScaler,
    calibrate,
    functional,
)
from torch_rankece._distributed.ranks import Ranks

TASK = {"task": "multiclass", "num_classes": 4, "from_logits": True}
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
needs_mps = pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no MPS")
DEVICES = [
    pytest.param("cuda", marks=needs_cuda),
    pytest.param("cpu", marks=pytest.mark.slow, id="rehearsal"),
]
assert_close = partial(torch.testing.assert_close, check_device=False, rtol=1e-4, atol=1e-6)


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.empty(0, device=request.param).device


@pytest.fixture(params=[False, True], ids=["", "deterministic"])
def either_mode(request, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(request.param)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture(params=[False, True], ids=["unbound", "bound"])
def single_rank(request, device, monkeypatch, tmp_path):
    """Start a group of this process alone, over NCCL or in a rehearsal over gloo."""
    on_gpu = device.type == "cuda"
    if on_gpu and not dist.is_nccl_available():
        pytest.skip("no NCCL")
    monkeypatch.setenv("NCCL_SOCKET_IFNAME", "lo")
    dist.init_process_group(
        "nccl" if on_gpu else "gloo",
        store=dist.FileStore(str(tmp_path / "store"), 1),
        rank=0,
        world_size=1,
        device_id=device if on_gpu and request.param else None,
    )
    yield
    dist.destroy_process_group()


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("name", [*DEVICES, pytest.param("mps", marks=needs_mps)])
def test_an_accelerator_agrees_with_the_cpu(make, name):
    logits, y = multiclass(5000)
    probs = logits.softmax(1).half()
    make = partial(make, task="multiclass", num_classes=4, mode="classwise")
    found = feed(make(), probs.to(name), y.to(name)).compute()
    expected = feed(make(), probs, y).compute()
    torch.testing.assert_close(found, expected, check_device=False, check_dtype=False)
    assert (found["brier"] if isinstance(found, dict) else found).device.type == name


@needs_cuda
def test_an_unvalidated_update_never_waits(either_mode):
    data, metric = [x.cuda() for x in binary(100_000)], CalibrationReport(validate_args=False)
    torch.cuda.set_sync_debug_mode("error")
    try:
        feed(metric, *data, 1024)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert metric.compute()["n"] == 100_000


def test_the_statistics_that_draw(device, either_mode):
    rare = torch.linspace(1e-4, 2e-2, 1000), (torch.arange(1000) % 62 == 61).long()
    # The adaptive test draws on the CPU. The other draws on the device, so its noise differs.
    for method, data, noise in ("adaptive", rare, 0.002), ("monte_carlo", binary(300), 0.05):
        test = partial(functional.calibration_test, method=method, n_resamples=9999)
        on_cpu, there = test(*data).pvalue, [x.to(device) for x in data]
        assert on_cpu != test(*data, seed=1).pvalue  # Otherwise nothing was drawn.
        found = test(*there).pvalue
        assert found.device == device
        assert_close(found, on_cpu, rtol=0, atol=noise)
        assert_close(found, test(*there).pvalue)

    tied = binary(20_000, levels=20)
    shuffled = functional.rank_ece(*(x.to(device) for x in tied), ties="random")
    assert_close(shuffled, functional.rank_ece(*tied), rtol=0, atol=0.006)  # 5 standard errors


def test_the_temperature_and_the_groups(device):
    assert_close(list(fitted_and_grouped(device)), list(fitted_and_grouped("cpu")))


def test_a_fit_is_summarised_and_folded(device):
    (x, y), layer = multiclass(600), torch.nn.Linear(4, 4).to(device)
    logits, scaler = layer(x.to(device)).detach(), TemperatureScaler(num_classes=4).eval()
    summary = functional.calibration_summary(logits, y.to(device), **TASK)
    assert summary == functional.calibration_summary(logits.cpu(), y, **TASK)
    scaler.set(functional.fit_temperature(logits, y.to(device), class_shifts=True, **TASK))
    expected = scaler(logits.cpu())
    scaler.fold_into(layer)
    assert_close(layer(x.to(device)), expected, atol=1e-4)


def check_calibrate(device):
    (x, y), model = multiclass(5000), torch.nn.Linear(4, 4)
    torch.nn.init.eye_(model.weight)
    expected = calibrate(model, [(x, y)], fold=False, **TASK)(model(x)).softmax(1)
    calibrate(model.to(device), [(x, y)], **TASK)
    assert_close(model(x.to(device)).softmax(1), expected, rtol=0, atol=5e-3)


def test_calibrate(device, either_mode):
    check_calibrate(device)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize(
    "options",
    [{"temperature": True}, {"robust": True}, {"resolution": 256, "output_of": "network"}],
)
def test_the_callback_in_a_trainer(device, precision, options):
    from tests.lightning.models import LossOnly, logged, trainer
    from torch_rankece import CalibrationCallback

    class Model(LossOnly):
        def validation_step(self, batch):
            return {"logits": self(batch[0])}

    if precision != "32-true" and device.type == "cuda" and not torch.cuda.is_bf16_supported():
        pytest.skip("no bfloat16")
    logits, y = multiclass(1003)
    logits = logits.bfloat16().float()  # Every precision passes these on unchanged.
    loader = DataLoader(TensorDataset(logits, y), 128)
    callback = CalibrationCallback(**TASK, **options)
    run = trainer(callback, accelerator=device.type, devices=1, precision=precision, max_epochs=2)
    run.fit(Model(), loader, loader)

    if "robust" in options:
        expected = functional.robust_report(logits, y, **TASK)
    else:
        expected = CalibrationReport(**TASK, resolution=options.get("resolution"))(logits, y)
    if "temperature" in options:
        expected["temperature"] = functional.fit_temperature(logits, y, **TASK)["temperature"]
    # A device's softmax rounds in its own way, which can swap neighbours and so move rankECE.
    keys = expected.keys() & {"n", "bias", "brier", "ece", "rms_ece", "rank_ece", "temperature"}
    found = {key: logged(run)[f"val_{key}"] for key in keys}
    assert_close(found, {key: expected[key] for key in keys}, rtol=0, atol=2e-3)


@pytest.mark.parametrize("more", [{}, {"compute_on_cpu": True}])
def test_metrics_over_nccl(device, single_rank, more):
    data = [x.to(device) for x in binary(1000)]
    for make in *MAKERS, TemperatureFit:
        alone = feed(make(sync_on_compute=False), *data).compute()
        assert_close(feed(make(**more), *data).compute(), alone)
        assert_close(feed(make(**more), *(x.cpu() for x in data)).compute(), alone)
    groups = torch.arange(1000) % 2
    metric = GroupReport(group_names=[0, 1], dist_sync_on_step=True, **more)
    expected = functional.group_report(*data, groups)
    assert_close([metric(*data, groups), metric.compute()], [expected] * 2)
    with pytest.warns(UserWarning):  # An empty rank takes part too.
        assert CalibrationReport(**more).compute()["n"] == 0


def test_calibrate_and_the_callbacks_collectives_over_nccl(device, single_rank):
    check_calibrate(device)
    for own in device, torch.device("cpu"):
        ranks = Ranks(None, are_several=True, device=own)  # A single rank would send nothing.
        assert ranks.each(lambda: "result") == ["result"]
        assert ranks.total([[3, 1]]) == [[3, 1]]


@pytest.mark.slow
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="fewer than two CUDA devices")
def test_two_ranks_over_nccl(monkeypatch):
    monkeypatch.setenv("NCCL_SOCKET_IFNAME", "lo")
    lines = python(ROOT / "examples/distributed_eval.py", processes=2).splitlines()
    together, alone = (line.split(":")[1] for line in lines if "rankECE" in line)
    assert together == alone

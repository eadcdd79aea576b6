"""A model that holds a scaler goes through every tracer and exporter."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tests.lightning.models import our_warnings
from tests.scaler.test_scaler import fitted

pytestmark = pytest.mark.slow

# The scaler, and its number of columns.
SCALERS = {
    "two columns": (lambda: fitted(2, 1), 2),
    "labels": (lambda: fitted([1, 2, 4], [0, 1, -1], num_labels=3), 3),
    "class shifts": (lambda: fitted(2, [0, 1, -1], num_classes=3, class_dim=-1), 3),
}


def by_onnx(model, x, dynamo):
    runtime = pytest.importorskip("onnxruntime")
    torch.onnx.export(model, (x,), "model.onnx", dynamo=dynamo, input_names=["x"], verbose=False)
    session = runtime.InferenceSession("model.onnx", providers=["CPUExecutionProvider"])
    return lambda x: torch.tensor(session.run(None, {"x": x.numpy()})[0])


EXPORTS = {
    "script": lambda model, x: torch.jit.script(model),
    "trace": lambda model, x: torch.jit.trace(model, x),
    "fx": lambda model, x: torch.fx.symbolic_trace(model),
    "export": lambda model, x: torch.export.export(model, (x,), strict=False).module(),
    "strict export": lambda model, x: torch.export.export(model, (x,), strict=True).module(),
    "compile": lambda model, x: torch.compile(model, fullgraph=True, backend="eager"),
    "onnx": lambda model, x: by_onnx(model, x, dynamo=False),
    "onnx by dynamo": lambda model, x: by_onnx(model, x, dynamo=True),
}


@pytest.mark.filterwarnings("error::torch.jit.TracerWarning", "error:.*side effects")
@pytest.mark.parametrize("scaler", SCALERS)
@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_gives_the_scaled_logits(export, scaler):
    make, columns = SCALERS[scaler]
    model, (x, other) = nn.Sequential(nn.Linear(4, columns), make()).eval(), torch.randn(2, 5, 4)
    assert_close(EXPORTS[export](model, x)(other), model(other))


@pytest.mark.parametrize("export", [x for x in EXPORTS if x not in ("compile", "onnx")])
def test_an_export_in_training_mode_warns_once(export):
    if "export" in export and not hasattr(torch.compiler, "is_exporting"):
        pytest.skip("this torch cannot say that it is exporting")
    with our_warnings() as texts:
        EXPORTS[export](nn.Sequential(nn.Linear(4, 3), fitted()).train(), torch.randn(5, 4))
    assert len(texts) == 1 and "model.eval()" in texts[0]


def test_prediction_in_training_mode_warns_once_and_training_does_not():
    model, x = nn.Sequential(nn.Linear(4, 3), fitted()).train(), torch.randn(5, 4)
    with our_warnings() as texts:
        model(x)
        checkpoint(model, x.requires_grad_(), use_reentrant=True)
        with torch.no_grad():
            fitted(1, 0).train()(x)
    assert not texts
    with our_warnings() as texts, torch.no_grad():
        model(x)
        model(x)
    assert len(texts) == 1


@pytest.mark.parametrize("training", [False, True])
def test_it_compiles_whole_inside_activation_checkpointing(training):
    model, x = nn.Sequential(nn.Linear(4, 3), fitted()).train(training), torch.randn(5, 4)

    @torch.compile(fullgraph=True, backend="eager")
    def run(x):
        return checkpoint(model, x, use_reentrant=False)

    assert_close(run(x), model(x))


def test_it_survives_export_with_dynamic_shapes(tmp_path):
    model = nn.Sequential(nn.Linear(4, 3), fitted(2.5)).eval()
    shapes = ({0: torch.export.Dim("batch"), 1: torch.export.Dim("tokens")},)
    program = torch.export.export(model, (torch.randn(5, 7, 4),), dynamic_shapes=shapes)
    torch.export.save(program, tmp_path / "model.pt2")
    x = torch.randn(3, 2, 4)
    assert_close(torch.export.load(tmp_path / "model.pt2").module()(x), model[0](x) / 2.5)

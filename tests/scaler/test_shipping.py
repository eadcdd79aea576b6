"""From an unedited model to calibrated probabilities in a process without this package."""

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from tests.lightning.models import TASK, trainer
from tests.scaler import production
from tests.support import multiclass, python
from torch_rankece import CalibrationCallback, TemperatureScaler


def lightning_model(pixels):
    """Fold the callback's fit, and return the input and the probabilities that the fit promises."""
    x, y = multiclass(3000)
    if pixels:
        x, y = x.view(120, 5, 5, 4).movedim(3, 1), y.view(120, 5, 5)
    data, model = (
        DataLoader(TensorDataset(x, y), 40 if pixels else 500),
        production.Classifier(pixels),
    )
    scaler = TemperatureScaler(num_classes=4)
    calibration = CalibrationCallback(
        **TASK, output_of="", from_logits=True, scaler=scaler, class_shifts=True, robust=pixels
    )
    best = ModelCheckpoint(f"best {pixels}", monitor="val_scaled_log_loss")
    run = trainer(calibration, best, max_epochs=3, enable_checkpointing=True)
    run.fit(model, data, data)
    (logged,) = run.validate(model, data, ckpt_path="best", verbose=False)
    expected = scaler.eval()(model(x)).detach()
    assert cross_entropy(expected, y) == pytest.approx(logged["val_scaled_log_loss"], 1e-5)
    assert logged["val_scaled_log_loss"] < 0.97 * logged["val_log_loss"]
    scaler.fold_into(model.head)
    run.save_checkpoint("pixels.ckpt" if pixels else "model.ckpt")
    if not pixels:
        model.to_torchscript("model.pt")
        model.to_onnx("model.onnx", x, input_names=["x"])
    return x, expected.softmax(1)


@pytest.mark.slow
def test_every_saved_form_gives_the_calibrated_probabilities():
    pytest.importorskip("onnxruntime")
    cases = dict.fromkeys(("checkpoint", "torchscript", "onnx"), lightning_model(False))
    cases["pixels"] = lightning_model(True)
    torch.save({name: x for name, (x, _) in cases.items()}, "inputs.pt")
    python(production.__file__)
    found = torch.load("found.pt", weights_only=True)
    torch.testing.assert_close(
        found, {name: x for name, (_, x) in cases.items()}, atol=1e-5, rtol=1e-4
    )


@pytest.mark.slow
def test_an_adapter_keeps_a_folded_head_or_a_scaler_that_it_is_told_to_save(tmp_path):
    transformers, peft = map(pytest.importorskip, ("transformers", "peft"))

    def base():
        torch.manual_seed(0)
        sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
        model = transformers.BertForSequenceClassification(
            transformers.BertConfig(vocab_size=30, **sizes)
        )
        model.scaler = TemperatureScaler()
        return model

    config, ids = (
        peft.LoraConfig(task_type="SEQ_CLS", modules_to_save=["scaler"]),
        torch.randint(30, (2, 6)),
    )
    adapted, scaler = peft.get_peft_model(base(), config).eval(), TemperatureScaler()
    for one in scaler, adapted.base_model.model.scaler:
        one.set({"temperature": 0.01, "shift": 0})
    expected = adapted(ids).logits / 0.01
    scaler.fold_into(adapted.classifier.modules_to_save["default"])
    adapted.save_pretrained(tmp_path)
    loaded = peft.PeftModel.from_pretrained(base(), tmp_path).eval()
    torch.testing.assert_close(loaded(ids).logits, expected)
    assert loaded.base_model.model.scaler.temperature == pytest.approx(0.01)

"""From an unedited model to calibrated probabilities in a process without this package."""

import re

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from tests.lightning.models import TASK, trainer
from tests.scaler import production
from tests.support import ROOT, multiclass, python
from torch_rankece import CalibrationCallback, TemperatureScaler

REVIEWS = {
    "A wonderful film, and I would see it again.": 1,
    "Dull, slow and far too long.": 0,
    "It broke on the first day.": 0,
    "Works just as it should.": 1,
    "I expected to hate it. I did not.": 1,
    "Lovely box. Shame about what is in it.": 0,
    "Nothing to complain about.": 1,
    "Great, if you enjoy waiting.": 0,
    "It killed the weeds, every last one.": 1,
    "The best thing about it is the refund.": 0,
}


def lightning_model(pixels):
    """The guide's path. Gives the input, and the probabilities that the fit promises."""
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


def recipe(title):
    """The code under this heading of the page on Hugging Face."""
    section = (ROOT / "docs/hugging-face.md").read_text(encoding="utf-8").split(f"## {title}\n")[1]
    return re.findall(r"```py\n(.*?)```", section.split("\n## ")[0], re.DOTALL)


def distilbert(transformers):
    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(name)
    data = [tokenizer(text) | {"labels": label} for text, label in REVIEWS.items()]
    arguments = transformers.TrainingArguments("out", use_cpu=True, report_to=[], disable_tqdm=True)
    evaluator = transformers.Trainer(model, arguments, processing_class=tokenizer)
    raw = torch.tensor(evaluator.predict(data).predictions)
    names = {"trainer": evaluator, "model": model, "tokenizer": tokenizer, "val_data": data}
    exec(recipe("Calibrate a classifier")[0].replace('"calibrated"', '"distilbert"'), names)
    assert names["fit"]["temperature"] > 2
    return list(REVIEWS), (raw / names["fit"]["temperature"].float()).softmax(1)


def test_every_saved_form_gives_the_calibrated_probabilities():
    transformers, _ = map(pytest.importorskip, ("transformers", "onnxruntime"))
    cases = dict.fromkeys(("checkpoint", "torchscript", "onnx"), lightning_model(False))
    cases["pixels"] = lightning_model(True)
    cases["pipeline"] = distilbert(transformers)
    torch.save({name: x for name, (x, _) in cases.items()}, "inputs.pt")
    python(production.__file__)
    found = torch.load("found.pt", weights_only=True)
    torch.testing.assert_close(
        found, {name: x for name, (_, x) in cases.items()}, atol=1e-5, rtol=1e-4
    )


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

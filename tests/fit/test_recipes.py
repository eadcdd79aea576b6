"""The manual's recipes, as they are written there, judged in a process without this package."""

import re

import lightning.pytorch as pl
import pytest
import torch
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

from tests.fit import models, production
from tests.fit.support import TEMPERATURE, batches_of, classes, draw, refused
from tests.lightning.models import QUIET
from tests.support import ROOT, multiclass, python
from torch_rankece import calibrate

pytestmark = pytest.mark.slow
REVIEWS = [
    "A wonderful film, and I would see it again.",
    "Dull, slow and far too long.",
    "I expected to hate it. I did not.",
    "Lovely box. Shame about what is in it.",
    "Nothing to complain about.",
    "Great, if you enjoy waiting.",
]


def blocks(page, title):
    section = (ROOT / page).read_text(encoding="utf-8").split(f"## {title}\n")[1]
    return re.findall(r"```py(?:thon)?\n(.*?)```", section, re.DOTALL)


def follow(page, title, saved_as, **names):
    """Run the first recipe under this heading, and return the `Calibration` that it makes."""
    code, printed = blocks(page, title)[0], []
    names |= {"calibrate": calibrate, "torch": torch, "print": printed.append}
    exec(re.sub(r'"calibrated(\.\w+)?"', f'"{saved_as}"', code), names)
    return printed[0] if printed else names["result"]


def assert_shipped(cases):
    """Compare what a fresh process makes of each file's input with the logits that were wanted."""
    torch.save({path: x for path, (x, _) in cases.items()}, "inputs.pt")
    python(production.__file__)
    wanted = {path: logits.softmax(1) for path, (_, logits) in cases.items()}
    found = torch.load("found.pt", weights_only=True)
    torch.testing.assert_close(found, wanted, atol=1e-5, rtol=1e-3)


class Data(pl.LightningDataModule):
    """Its samples are scaled as pixels are, and its hook scales them back."""

    def setup(self, stage):
        self.x, self.y = multiclass(4000, 3)

    def loader(self, part):
        pairs = zip(self.x[part::2], self.y[part::2], strict=True)
        return DataLoader([{"pixels": 40 * x + 128, "digit": y} for x, y in pairs], 250)

    def train_dataloader(self):
        return self.loader(0)

    def val_dataloader(self):
        return self.loader(1)

    test_dataloader = val_dataloader

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return (batch[0] - 128) / 40, batch[1]


def of_lightning():
    best, data = pl.callbacks.ModelCheckpoint(monitor="loss"), Data()
    averaging = [pl.callbacks.WeightAveraging()] if hasattr(pl.callbacks, "WeightAveraging") else []
    settings = QUIET | {"enable_checkpointing": True, "max_epochs": 4}
    trainer = pl.Trainer(callbacks=[*averaging, best], **settings)
    trainer.fit(production.Classifier(), data)
    model, path, x, y = production.Classifier, best.best_model_path, data.x[1::2], data.y[1::2]
    raw = model.load_from_checkpoint(path)(x).detach()
    recipes = {
        "readme.ckpt": ("README.md", "Ship a calibrated model", {"trainer": trainer, "val": data}),
        "guide.ckpt": ("docs/guide/fix.md", "With Lightning", {"path": path, "data": Data()}),
    }
    for name, (page, title, names) in recipes.items():
        wanted = follow(page, title, name, Model=model, **names)(raw)
        assert cross_entropy(wanted, y) < 0.97 * cross_entropy(raw, y)
        (tested,) = trainer.test(datamodule=data, ckpt_path=name, verbose=False)
        assert tested["loss"] == pytest.approx(float(cross_entropy(wanted, y)), rel=1e-4)
        yield name, (x, wanted)


def of_refused_models():
    for name, model, x in (
        ("cosine.pt2", models.Cosine(5), torch.randn(2000, 8)),
        ("unet.pt2", models.ResidualUNet(), torch.randn(60, 3, 8, 8)),
        ("ensemble.pt2", models.Ensemble(map(models.perceptron, [5] * 3)), torch.randn(2000, 8)),
    ):
        raw = models.logits_of(model, x)
        loader = batches_of(x, draw(raw / TEMPERATURE))
        refused(model, loader, "a cosine, an activation or a sum", **classes(5))
        names = {"model": model, "loader": loader, "x": x}
        wanted = follow("docs/guide/fix.md", "If the model is refused", name, **names)(raw)
        assert (wanted.softmax(1) - (raw / TEMPERATURE).softmax(1)).abs().mean() < 0.02
        yield name, (x[:7], wanted[:7])


def test_a_lightning_run_and_three_refused_models_are_shipped_calibrated():
    assert_shipped(dict([*of_lightning(), *of_refused_models()]))


def of_distilbert(transformers):
    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(name)
    raw = models.logits_of(model, dict(tokenizer(REVIEWS, padding=True, return_tensors="pt")))
    # One label in five speaks against the model, which is far surer than that.
    answers = list(zip(REVIEWS, raw.argmax(1).tolist(), strict=True))
    data = [tokenizer(x) | {"labels": y ^ (k % 5 == 0)} for k in range(10) for x, y in answers]
    arguments = transformers.TrainingArguments("out", use_cpu=True, report_to=[], disable_tqdm=True)
    evaluator = transformers.Trainer(model, arguments, processing_class=tokenizer)
    names = {"trainer": evaluator, "model": model, "tokenizer": tokenizer, "val_data": data}
    result = follow("docs/hugging-face.md", "Calibrate a classifier", "distilbert", **names)
    assert result.folded_into == "classifier" and result.temperature > 2
    return REVIEWS, result(raw)


def of_distilgpt2(transformers):
    model = transformers.AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    cool = {"do_sample": True, "temperature": 0.6, "top_k": 0, "max_new_tokens": 8}
    ids = model.generate(torch.randint(5000, (16, 1)), **cool)
    raw, embedding = models.logits_of(model, ids), model.lm_head.weight.clone()
    names = {"model": model, "loader": [{"input_ids": x, "labels": x} for x in ids.split(4)]}
    result = follow("docs/hugging-face.md", "Calibrate a language model", "distilgpt2", **names)
    assert result.folded_into == "transformer.ln_f"
    assert result.temperature == pytest.approx(0.6, rel=0.2)
    assert torch.equal(model.lm_head.weight, embedding)
    return ids[:2], result(raw[:2]).mT


def of_resnet(transformers):
    model = transformers.AutoModelForImageClassification.from_pretrained("microsoft/resnet-50")
    x = torch.randn(100, 3, 32, 32)
    raw = models.logits_of(model, x)
    loader = batches_of({"pixel_values": x}, draw(2 * raw))
    result = calibrate(model, loader, method="temperature", **classes(1000))
    assert result.folded_into == "classifier.1"
    model.save_pretrained("resnet")
    return x[:4], result(raw[:4])


def test_hugging_faces_trainer_logs_calibration():
    transformers = pytest.importorskip("transformers")
    names, ids = {"task": classes(4) | {"from_logits": True}}, torch.randint(3, 30, (40, 5))
    exec(blocks("docs/hugging-face.md", "Log calibration during training")[0], names)
    data = [{"input_ids": x, "labels": x[0] % 4} for x in ids]
    settings = {"eval_dataset": data, "compute_metrics": names["compute_metrics"]}
    trainer = transformers.Trainer(models.llama(), names["args"], train_dataset=data, **settings)
    trainer.train()
    logged = [x["eval_scaled_log_loss"] for x in trainer.state.log_history if "eval_ece" in x]
    assert len(logged) == 3 and trainer.state.best_metric == min(logged)

    names["task"]["num_classes"] = 30
    exec("\n".join(blocks("docs/hugging-face.md", "Tokens")[:2]), names)
    data, model = [{"input_ids": x, "labels": x} for x in ids], models.gemma(None)
    confidence, answer = models.logits_of(model, ids)[:, :-1].softmax(-1).max(-1)
    arguments = transformers.TrainingArguments(use_cpu=True, batch_eval_metrics=True)
    trainer = transformers.Trainer(model, arguments, compute_metrics=names["compute_metrics"])
    bias = float((confidence - (answer == ids[:, 1:]).float()).mean())
    assert trainer.evaluate(data)["eval_bias"] == pytest.approx(bias, abs=1e-5)


def test_pretrained_models_are_shipped_calibrated():
    transformers = pytest.importorskip("transformers")
    makers = {"distilbert": of_distilbert, "distilgpt2": of_distilgpt2, "resnet": of_resnet}
    assert_shipped({name: make(transformers) for name, make in makers.items()})

"""The manual's recipes, as they are written there, judged in a process without this package."""

import re

import lightning.pytorch as pl
import pytest
import torch
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from tests.lightning.models import TASK, trainer
from tests.scaler import production
from tests.support import ROOT, multiclass, python
from torch_rankece import CalibrationCallback, calibrate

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


def follow(page, title, folder="calibrated", **names):
    """Run the first recipe under this heading, and return the `Calibration` that it prints."""
    section = (ROOT / "docs" / page).read_text(encoding="utf-8").split(f"## {title}\n")[1]
    code, printed = re.search(r"```py\n(.*?)```", section, re.DOTALL)[1], []
    known = {"calibrate": calibrate, "print": printed.append}
    exec(
        code.replace('"calibrated"', f'"{folder}"').replace("calibrated.ckpt", folder),
        known | names,
    )
    return printed[0]


class Tested(production.Classifier):
    __test__ = False
    test_step = production.Classifier.training_step

    def validation_step(self, batch):
        self.log("loss", self.training_step(batch))


def of_lightning(capsys):
    x, y = multiclass(6000)
    train, val, test = (DataLoader(TensorDataset(x[i::3], y[i::3]), 250) for i in range(3))
    best = pl.callbacks.ModelCheckpoint(monitor="loss")
    averaging = [pl.callbacks.WeightAveraging()] if hasattr(pl.callbacks, "WeightAveraging") else []
    run = trainer(*averaging, best, max_epochs=4, enable_checkpointing=True)
    run.fit(Tested(), train, val)
    raw = Tested.load_from_checkpoint(best.best_model_path)(x).detach()
    names = {"Model": Tested, "Trainer": pl.Trainer, "CalibrationCallback": CalibrationCallback}
    data = {"trainer": run, "task": TASK, "val_loader": val, "test_loader": test}
    result = follow("guide/fix.md", "With Lightning", "model.ckpt", **names, **data)
    assert cross_entropy(result(raw), y) < 0.97 * cross_entropy(raw, y)
    assert "No error was found" in capsys.readouterr().out
    return x, result(raw).softmax(1)


def of_distilbert(transformers):
    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(name)
    data = [tokenizer(text) | {"labels": label} for text, label in REVIEWS.items()]
    arguments = transformers.TrainingArguments("out", use_cpu=True, report_to=[], disable_tqdm=True)
    evaluator = transformers.Trainer(model, arguments, processing_class=tokenizer)
    raw = torch.tensor(evaluator.predict(data).predictions)
    names = {"trainer": evaluator, "model": model, "tokenizer": tokenizer, "val_data": data}
    result = follow("hugging-face.md", "Calibrate a classifier", "distilbert", **names)
    assert result.folded_into == "classifier" and result.temperature > 2
    return list(REVIEWS), result(raw).softmax(1)


def of_distilgpt2(transformers):
    model = transformers.AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2")
    ids = torch.randint(5000, (6, 8))  # On random words the model is far too sure.
    raw, embedding = model(ids).logits.detach(), model.lm_head.weight.clone()
    names = {"model": model, "loader": [{"input_ids": x, "labels": x} for x in ids.split(2)]}
    result = follow("hugging-face.md", "Calibrate a language model", "distilgpt2", **names)
    assert result.folded_into == "transformer.ln_f" and result.temperature > 1.1
    assert torch.equal(model.lm_head.weight, embedding)
    return ids, result(raw).softmax(-1)


def test_each_recipe_ships_the_calibrated_model(capsys):
    transformers = pytest.importorskip("transformers")
    cases = {
        "checkpoint": of_lightning(capsys),
        "pipeline": of_distilbert(transformers),
        "language model": of_distilgpt2(transformers),
    }
    torch.save({name: x for name, (x, _) in cases.items()}, "inputs.pt")
    python(production.__file__)
    found, expected = torch.load("found.pt", weights_only=True), {k: x[1] for k, x in cases.items()}
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-3)

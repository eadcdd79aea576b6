"""A small LightningModule and its data, for real Trainer runs."""

import contextlib
import warnings

import lightning.pytorch as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.support import multiclass
from torch_rankece import CalibrationCallback, CalibrationWarning
from torch_rankece.functional import calibration_report, robust_report

TASK = {"task": "multiclass", "num_classes": 4}
QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "enable_checkpointing": False,
}


class Steps:
    """Scales the logits in the batch by a factor for each epoch, so the outputs are known."""

    def __init__(self, returns=None, scales=(1.0,)):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(()))
        self.returns = returns or (lambda logits, y: {"logits": logits})
        self.scales, self.history = scales, []

    def logits(self, batch):
        return batch[0] * self.scales[self.current_epoch % len(self.scales)]

    def training_step(self, batch):
        return {"loss": (self.weight - 1) ** 2, "logits": self.logits(batch)}

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        return self.returns(self.logits(batch), batch[1])

    def test_step(self, batch, batch_idx, dataloader_idx=0):
        return self.returns(self.logits(batch), batch[1])

    def on_validation_end(self):
        self.history.append(dict(self.trainer.callback_metrics))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


class Model(Steps, pl.LightningModule):
    pass


class LossOnly(pl.LightningModule):
    """As most people write one. Its network passes the batch's logits through."""

    def __init__(self, call="__call__"):
        super().__init__()
        self.network, self.call = torch.nn.Sequential(torch.nn.Linear(4, 4, bias=False)), call
        torch.nn.init.eye_(self.network[0].weight)

    def forward(self, x):
        return self.network(x)

    def loss(self, batch):
        logits = self(batch[0]) if self.call == "__call__" else self.forward(batch[0])
        return torch.nn.functional.cross_entropy(logits, batch[1])

    def training_step(self, batch):
        return self.loss(batch)

    def validation_step(self, batch):
        return self.loss(batch)

    def test_step(self, batch):
        self.loss(batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0)


class Visits(pl.LightningModule):
    def validation_step(self, batch):
        return {"logits": batch["x"]}


def visits(weighted=True):
    """A loader whose batches hold clusters and weights, and the figures to be logged for it."""
    (x, y), ids, weight = multiclass(203), torch.arange(203) % 50, torch.arange(203) % 3 + 1.0
    rows = zip(x, y, ids, weight, strict=True)
    data = [
        dict(zip(("x", "labels", "cluster", "sample_weight"), row, strict=True)) for row in rows
    ]
    more = {"cluster": ids, "sample_weight": weight if weighted else None}
    report = robust_report(x, y, from_logits=True, **more, **TASK)
    return DataLoader(data, 16), {f"val_{key}": value for key, value in report.items()}


def tapping(output_of, **options):
    options = {"stages": ("train", "val", "test"), "from_logits": True} | options
    return CalibrationCallback(**TASK, output_of=output_of, **options)


def loader(n=203, seed=0, batch_size=16, **options):
    return DataLoader(TensorDataset(*multiclass(n, seed=seed)), batch_size, **options)


def trainer(*callbacks, **options):
    return pl.Trainer(callbacks=list(callbacks or [CalibrationCallback(**TASK)]), **QUIET | options)


def expected(n=203, seed=0, scale=1.0, name="val_{}", rows=slice(None), **options):
    logits, y = (x[rows] for x in multiclass(n, seed=seed))
    report = calibration_report(logits * scale, y, from_logits=True, **TASK, **options)
    return {name.format(key): value for key, value in report.items()}


def logged(run, prefix="val_"):
    return {key: value for key, value in run.callback_metrics.items() if key.startswith(prefix)}


@contextlib.contextmanager
def our_warnings():
    """Gives a list that afterwards holds the text of each of our warnings, repeats included."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield texts
    texts += [str(w.message) for w in caught if issubclass(w.category, CalibrationWarning)]


class Stepping(pl.LightningModule):
    """Its steps are `step(self.net, batch)`."""

    def __init__(self, step, net=None):
        super().__init__()
        self.step, self.net = step, torch.nn.Identity() if net is None else net

    def validation_step(self, batch):
        return self.step(self.net, batch)

    def test_step(self, batch):
        return self.step(self.net, batch)


def validated(step, batches, net=None, stage="val", **options):
    """The figures without their prefix, and our warnings, from two runs of one callback."""
    run, model = trainer(CalibrationCallback(**TASK | options)), Stepping(step, net)
    with our_warnings() as texts:
        for _ in range(2):
            evaluate = run.validate if stage == "val" else run.test
            evaluate(model, DataLoader(batches, None, collate_fn=lambda x: x), verbose=False)
    return {k.removeprefix(f"{stage}_"): x for k, x in run.callback_metrics.items()}, texts


def in_batches(size=8, **columns):
    rows = len(next(iter(columns.values())))
    return [{k: x[i : i + size] for k, x in columns.items()} for i in range(0, rows, size)]

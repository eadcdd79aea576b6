"""accelerate, Hugging Face's Trainer and Fabric, as the manual uses them, on two processes."""

import itertools
import json
import warnings
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, TensorDataset
from torchmetrics import Metric, MetricCollection

import torch_rankece
from tests import ranks
from tests.lightning.models import our_warnings
from tests.support import assert_same, multiclass
from torch_rankece import CalibrationReport, RankECE, RobustReport, unpadded
from torch_rankece.functional import calibration_report, fit_temperature, robust_report

accelerate, transformers = pytest.importorskip("accelerate"), pytest.importorskip("transformers")

DATA = TensorDataset(*multiclass(1001))
TASK = {"task": "multiclass", "num_classes": 4, "from_logits": True}
TOKENS = {"task": "multiclass", "from_logits": True, "class_dim": -1, "ignore_index": -100}
EXPECTED = calibration_report(*DATA.tensors, **TASK)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(DATA)


def without_padding(loader):
    report = CalibrationReport(**TASK)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for (logits, y), real in unpadded(loader):
            report.update(logits[real], y[real])
        return report.compute()


def prepared(loader, **config):
    config = accelerate.DataLoaderConfiguration(**config)
    return accelerate.Accelerator(cpu=True, dataloader_config=config).prepare(loader)


def padding_warnings(metric, batches, method="update"):
    """Count the warnings that name `unpadded`, over a loop and two calls of `compute`."""
    with our_warnings() as texts:
        for batch in batches:
            getattr(metric, method)(*batch)
        metric.compute(), metric.compute()
    return sum("unpadded" in text for text in texts)


def every_metric():
    """Yield a maker for each public metric, and what its update needs after the labels."""
    for name in torch_rankece.__all__:
        kind = getattr(torch_rankece, name)
        if kind is torch_rankece.GroupReport:
            yield partial(kind, group_names=[0], **TASK), lambda y: (y * 0,)
        elif isinstance(kind, type) and issubclass(kind, Metric):
            yield partial(kind, **TASK), lambda y: ()
    yield partial(RankECE, resolution=64, **TASK), lambda y: ()


def on_ranks_every_metric_warns_of_padding_unless_it_is_removed(rank, world):
    # Rank 0 has no padding. The gathered last batch has as many samples as a padded one.
    loader = prepared(DataLoader(TensorDataset(*DATA[:300]), 100))
    gather = accelerate.Accelerator(cpu=True).gather_for_metrics
    assert len(list(every_metric())) > 10
    for make, more in every_metric():
        for method in "update", "forward":
            plain = ((x, y, *more(y)) for x, y in loader)
            assert padding_warnings(make(), plain, method) == 1, make
        trimmed = ((x[real], y[real], *more(y[real])) for (x, y), real in unpadded(loader))
        assert padding_warnings(make(), trimmed) == 0, make
        assert padding_warnings(make(), (gather((x, y, *more(y))) for x, y in loader)) == 0, make


def on_ranks_padding_is_noticed_in_any_loader_and_any_layout(rank, world):
    make = partial(RankECE, **TASK)
    for loader in (
        prepared(DataLoader(DATA, 600)),  # one batch
        prepared(DataLoader(DATA, 64), split_batches=True),
        prepared(DataLoader(Stream(), 64), dispatch_batches=True),
        prepared(DataLoader(Stream(), 64), dispatch_batches=False),
        prepared(DataLoader(TensorDataset(*DATA[:128]), 64, sampler=range(100))),
    ):
        assert padding_warnings(make(), loader) == 1
    loader = prepared(DataLoader(DATA, 64))
    assert padding_warnings(make(), ((x[y > 0], y[y > 0]) for x, y in loader)) == 1
    assert padding_warnings(MetricCollection([make(), CalibrationReport(**TASK)]), loader) >= 1
    stepwise = make(sync_on_compute=False, dist_sync_on_step=True)
    assert padding_warnings(stepwise, loader, "forward") == 1


def on_ranks_no_warning_where_no_padding_is_combined(rank, world):
    make, even = partial(RankECE, **TASK), TensorDataset(*DATA[:1000])
    for loader in (
        prepared(DataLoader(even, 50)),
        prepared(DataLoader(DATA, 64, drop_last=True)),
        prepared(DataLoader(DATA, 64), even_batches=False),
        prepared(DataLoader(even, 64), dispatch_batches=True),
    ):
        assert padding_warnings(make(), loader) == 0
    loader, alone = prepared(DataLoader(DATA, 64)), torch.distributed.new_subgroups(1)[0]
    assert padding_warnings(make(sync_on_compute=False), loader) == 0
    assert padding_warnings(make(process_group=alone), loader) == 0
    assert padding_warnings(make(), itertools.islice(loader, 3)) == 0
    gathered = map(accelerate.Accelerator(cpu=True).gather_for_metrics, loader)
    assert padding_warnings(make(), (batch for batch in gathered if rank == 0)) == 0

    used = make()
    assert padding_warnings(used, loader) == 1
    used.reset()
    list(itertools.islice(loader, len(loader)))  # as a training loop that breaks at its last step
    assert padding_warnings(used, DataLoader(DATA, 64, sampler=range(rank, 1001, world))) == 0


def on_ranks_a_sampler_adds_fewer_copies_than_there_are_ranks(rank, world):
    from lightning.fabric import Fabric

    fabric = Fabric(accelerator="cpu", devices=world, strategy="ddp")
    fabric.launch()
    plain = DataLoader(DATA, 64, sampler=DistributedSampler(DATA))
    for loader in plain, fabric.setup_dataloaders(DataLoader(DATA, 64)):
        report = CalibrationReport(**TASK)
        assert padding_warnings(report, loader) == 0
        found = report.compute()
        assert found["n"] == len(DATA) + world - 1
        assert abs(found["rank_ece"] - EXPECTED["rank_ece"]) < (world - 1) / len(DATA)
        assert_same(without_padding(loader), EXPECTED)


def on_ranks_accelerate_with_unpadded(rank, world):
    accelerator = accelerate.Accelerator(cpu=True)
    for loader in DataLoader(DATA, 64), DataLoader(DATA, 10, True), DataLoader(Stream(), 64):
        assert_same(without_padding(accelerator.prepare(loader)), EXPECTED)
    with pytest.warns(UserWarning, match="generator hides its sampler"):
        list(unpadded(x for x in accelerator.prepare(DataLoader(DATA, 64))))
    with pytest.warns(UserWarning, match="Leave the sharding to accelerate"):
        list(unpadded(accelerator.prepare(DataLoader(DATA, 64, sampler=DistributedSampler(DATA)))))


def on_ranks_accelerate_with_workers_on_a_stream(rank, world):
    loader = DataLoader(Stream(), 64, num_workers=1)
    with pytest.warns(UserWarning, match="dispatch_batches=True"):
        list(unpadded(prepared(loader, dispatch_batches=False)))
    assert_same(without_padding(prepared(loader, dispatch_batches=True)), EXPECTED)


def on_ranks_the_advice_to_shard_by_range(rank, world):
    from lightning.fabric import Fabric

    loader = DataLoader(DATA, 64, sampler=range(rank, len(DATA), world))
    fabric = Fabric(accelerator="cpu", devices=world, strategy="ddp")
    fabric.launch()
    for advised in loader, fabric.setup_dataloaders(loader, use_distributed_sampler=False):
        assert_same(without_padding(advised), EXPECTED)


def on_ranks_accelerate_with_gather_for_metrics(rank, world):
    accelerator = accelerate.Accelerator(cpu=True)
    advised, naive = CalibrationReport(**TASK, sync_on_compute=False), CalibrationReport(**TASK)
    for batch in accelerator.prepare(DataLoader(DATA, 64)):
        gathered = accelerator.gather_for_metrics(batch)
        advised.update(*gathered)
        naive.update(*gathered)
    with pytest.warns(UserWarning, match="counted once"):
        assert_same([advised.compute(), naive.compute()], [EXPECTED] * 2)


def on_ranks_fabric(rank, world):
    from lightning.fabric import Fabric

    fabric = Fabric(accelerator="cpu", devices=world, strategy="ddp")
    fabric.launch()
    for loader in DataLoader(DATA, 64), DataLoader(DATA, 64, sampler=range(1000, -1, -1)):
        assert_same(without_padding(fabric.setup_dataloaders(loader)), EXPECTED)


def hugging_face(kind, labels, compute_metrics, **arguments):
    """A Trainer of a tiny GPT-2 on 41 sequences, which the labels' -100 make unequally long."""
    torch.manual_seed(0)
    sizes = {"vocab_size": 7, "n_embd": 8, "n_layer": 1, "n_head": 1, "n_positions": 9}
    config = transformers.GPT2Config(**sizes, num_labels=3, pad_token_id=0, initializer_range=0.5)
    ids = torch.randint(1, 7, (41, 9))
    target = labels(ids, torch.arange(9) > torch.randint(3, 9, (41, 1)))
    data = [{"input_ids": x, "labels": y} for x, y in zip(ids, target, strict=True)]
    fixed = {
        "use_cpu": True,
        "report_to": [],
        "disable_tqdm": True,
        "per_device_eval_batch_size": 8,
    }
    arguments = transformers.TrainingArguments(kind.__name__, **fixed, **arguments)
    trainer = transformers.Trainer(
        kind(config),
        arguments,
        train_dataset=data,
        eval_dataset=data,
        compute_metrics=compute_metrics,
    )
    return trainer, lambda: (trainer.model.eval()(ids).logits, target)


def assert_logged(logged, expected):
    for key in "n", "ece":  # batches of another size round the logits differently
        assert logged[f"eval_{key}"] == pytest.approx(expected[key].tolist(), abs=1e-6)


def on_ranks_hugging_face_checkpoints_and_chooses_the_best_model(rank, world):
    options = {"task": "multiclass", "num_classes": 3, "from_logits": True, "mode": "classwise"}

    def compute_metrics(p):
        report = calibration_report(p.predictions, p.label_ids, **options)
        report |= fit_temperature(p.predictions, p.label_ids, **options)
        each = calibration_report(p.predictions, p.label_ids, average=None, **options)
        return {key: x.tolist() for key, x in (report | {"ece_by_class": each["ece"]}).items()}

    trainer, outputs = hugging_face(
        transformers.GPT2ForSequenceClassification,
        lambda ids, padding: ids[:, 0] % 3,
        compute_metrics,
        eval_strategy="epoch",
        save_strategy="epoch",
        learning_rate=0.05,
        load_best_model_at_end=True,
        metric_for_best_model="scaled_log_loss",
        greater_is_better=False,
    )
    trainer.train()
    state = json.loads(Path(trainer.state.best_model_checkpoint, "trainer_state.json").read_text())
    epochs = [entry for entry in trainer.state.log_history if "eval_ece" in entry]
    best = min(epochs, key=lambda entry: entry["eval_scaled_log_loss"])
    assert len(epochs) == 3 and state["best_metric"] == best["eval_scaled_log_loss"]
    assert_logged(best, calibration_report(*outputs(), **options))
    each = calibration_report(*outputs(), average=None, **options)["ece"]
    assert best["eval_ece_by_class"] == pytest.approx(each.tolist(), abs=1e-6)
    fit = fit_temperature(*outputs(), **options)
    assert trainer.evaluate()["eval_temperature"] == pytest.approx(fit["temperature"].item(), 1e-3)


def on_ranks_hugging_face_token_classification(rank, world):
    def compute_metrics(p):  # a metric that was not told that the ranks hold the same
        report = CalibrationReport(num_classes=3, **TOKENS)
        report.update(p.predictions, p.label_ids)
        return {key: value.tolist() for key, value in report.compute().items()}

    trainer, outputs = hugging_face(
        transformers.GPT2ForTokenClassification,
        lambda ids, padding: (ids % 3).masked_fill(padding, -100),
        compute_metrics,
    )
    with pytest.warns(UserWarning, match="counted once|only valid for independent"):
        assert_logged(trainer.evaluate(), calibration_report(*outputs(), num_classes=3, **TOKENS))


def on_ranks_hugging_face_causal_model_batch_by_batch(rank, world):
    report = RobustReport(num_classes=7, next_token=True, sync_on_compute=False, **TOKENS)

    def compute_metrics(p, compute_result):
        report.update(p.predictions, p.label_ids)
        if compute_result:
            result = {key: value.tolist() for key, value in report.compute().items()}
            report.reset()
            return result

    trainer, outputs = hugging_face(
        transformers.GPT2LMHeadModel,
        lambda ids, padding: ids.masked_fill(padding, -100),
        compute_metrics,
        batch_eval_metrics=True,
    )
    logits, labels = outputs()
    expected = robust_report(logits[:, :-1], labels[:, 1:], num_classes=7, **TOKENS)
    assert_logged(trainer.evaluate(), expected)


def test_one_process_has_no_padding():
    loader = accelerate.data_loader.prepare_data_loader(DataLoader(DATA, 64), None, 1, 0)
    assert padding_warnings(CalibrationReport(**TASK), loader) == 0


outcomes = ranks.outcomes_on(2)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ranks.scenarios(globals()))
def test_on_every_rank(outcomes, scenario):
    for outcome in outcomes:
        assert outcome[scenario] is None, outcome[scenario]

"""A mask in the batch that the step applies."""

from types import SimpleNamespace

import pytest
import torch

from tests.lightning.models import TASK, in_batches, validated
from tests.support import assert_same, multiclass
from torch_rankece.functional import calibration_report, robust_report

LOGITS, Y = multiclass(96)
KEPT = torch.arange(96) % 3 == 0
TAP = {"output_of": "net", "from_logits": True}
TOKENS, TAGS = LOGITS.view(24, 4, 4), Y.view(24, 4)
REAL = (torch.arange(4) < 3) | (torch.arange(24)[:, None] < 8)  # the first batch has no padding
BY_TOKEN = {"class_dim": -1, "robust": True, **TAP}


def loss(net, batch):
    return net(batch["x"]).sum()


@pytest.mark.parametrize(
    ("name", "mask"),
    [
        ("val_mask", KEPT),
        ("loss_mask", KEPT.float()[:, None]),
        ("padding_mask", ~KEPT),
        ("mask", KEPT),
    ],
)
def test_it_warns_once_and_keeps_the_value(name, mask):
    found, texts = validated(loss, in_batches(x=LOGITS, y=Y, **{name: mask}), **TAP)
    assert len(texts) == 1 and repr(name) in texts[0] and "ignore_index=-100" in texts[0]
    assert_same(found, calibration_report(LOGITS, Y, from_logits=True, **TASK))


def test_each_remedy_gives_the_figures_of_the_held_out():
    def hidden(batch):
        return batch["y"].where(batch["val_mask"], -100)

    batches, options = in_batches(x=LOGITS, y=Y, val_mask=KEPT), {**TAP, "ignore_index": -100}
    for found, texts in (
        validated(loss, [b | {"y": hidden(b)} for b in batches], **options),
        validated(lambda net, b: {"loss": loss(net, b), "target": hidden(b)}, batches, **options),
        validated(loss, batches, extract=lambda output, b: (output, hidden(b)), **options),
        validated(
            lambda net, b: {"logits": b["x"][b["val_mask"]], "y": b["y"][b["val_mask"]]}, batches
        ),
    ):
        assert_same(found, calibration_report(LOGITS[KEPT], Y[KEPT], from_logits=True, **TASK))
        assert not texts


def test_a_graph_is_judged_by_the_mask_of_its_stage():
    graph = SimpleNamespace(x=LOGITS, y=Y, train_mask=~KEPT, val_mask=KEPT, test_mask=KEPT.roll(1))
    for stage in "val", "test":
        texts = validated(lambda net, b: net(b.x).sum(), [graph], stage=stage, **TAP)[1]
        assert len(texts) == 1 and f"'{stage}_mask'" in texts[0]


def test_padded_tokens():
    batches = in_batches(x=TOKENS, labels=TAGS, attention_mask=REAL.long())
    pairs = [({k: b[k] for k in ("x", "attention_mask")}, b["labels"]) for b in batches]

    def flat(net, batch):
        return {"logits": batch["x"].flatten(0, 1), "target": batch["labels"].flatten()}

    for _, texts in (
        validated(loss, batches, **BY_TOKEN),
        validated(lambda net, b: loss(net, b[0]), pairs, **BY_TOKEN),
        validated(flat, batches),
    ):
        assert len(texts) == 1 and "'attention_mask'" in texts[0]
    weighted = [b | {"sample_weight": b["attention_mask"]} for b in batches]
    found, texts = validated(loss, weighted, **BY_TOKEN)
    options = {"from_logits": True, "class_dim": -1, **TASK}
    assert_same(found, robust_report(TOKENS, TAGS, sample_weight=REAL, **options))
    assert not texts


def test_a_mask_of_rows_or_of_labels():
    texts = validated(loss, in_batches(x=TOKENS, y=TAGS, loss_mask=KEPT[:24]), **BY_TOKEN)[1]
    assert len(texts) == 1 and "'loss_mask'" in texts[0]
    task = {"task": "multilabel", "num_classes": None, "num_labels": 4, **TAP}
    known, y = LOGITS.roll(1, 0) > 0, (LOGITS.roll(2, 0) > 0).long()
    texts = validated(loss, in_batches(x=LOGITS, y=y, label_mask=known), **task)[1]
    assert len(texts) == 1 and "'label_mask'" in texts[0]
    # The texts are as long as there are labels.
    assert not validated(loss, in_batches(x=LOGITS, y=y, attention_mask=known), **task)[1]


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"mask": TAGS}, {"extract": lambda output, b: (output, b["mask"])}),
        ({"mask": 3 - TAGS}, {"extract": lambda output, b: (output, 3 - b["mask"])}),
        ({"mask": TAGS > 0, "label": TAGS}, {}),
        ({"attention_mask": REAL, "labels": TAGS.where(REAL, -100)}, {"ignore_index": -100}),
        ({"attention_mask": torch.ones(24, 4), "labels": TAGS}, {}),
        ({"attention_mask": REAL, "labels": TAGS, "decoder_input_ids": TAGS}, {}),
        ({"special_tokens_mask": REAL, "train_mask": REAL, "labels": TAGS}, {}),
    ],
)
def test_what_hides_nothing_that_is_counted_is_silent(columns, options):
    assert not validated(loss, in_batches(x=TOKENS, **columns), **BY_TOKEN, **options)[1]

"""The shift of a causal model's labels, and left padding."""

from functools import partial

import pytest
import torch
from torch.utils.data import DataLoader

from benchmarks.performance.counter import Counter
from benchmarks.performance.pretend_device import CPU, accelerator
from tests.lightning.models import TASK, Stepping, in_batches, trainer, validated
from tests.support import assert_same, multiclass
from torch_rankece import CalibrationCallback
from torch_rankece.functional import robust_report

transformers = pytest.importorskip("transformers")
outputs = pytest.importorskip("transformers.modeling_outputs")

Causal = outputs.CausalLMOutputWithPast
LOGITS, NEXT = (x.view(24, 10, *x.shape[1:]) for x in multiclass(240))
IDS, SHIFTED = NEXT.roll(1, 1), NEXT.where(torch.arange(10) < 9, -100)
OPTIONS = {"class_dim": -1, "ignore_index": -100}


def run(kind=Causal, step=None, labels=IDS, columns=(), **options):
    columns = {"x": LOGITS, "input_ids": IDS, "labels": labels} | dict(columns)
    batches = in_batches(4, **{name: x for name, x in columns.items() if x is not None})
    step = step or (lambda net, batch: kind(logits=batch["x"]))
    return validated(step, batches, **OPTIONS | {"robust": True} | options)


def assert_right(result, target=SHIFTED):
    """Against labels that stand where their predictions do."""
    right = robust_report(LOGITS, target, from_logits=True, **OPTIONS, **TASK)
    keys = "n", "bias", "ece", "multiscale_ece"
    assert_same(*({key: figures[key] for key in keys} for figures in (result[0], right)))
    assert not result[1]


def test_labels_that_equal_the_inputs():
    with pytest.raises(ValueError, match=r"equal the inputs.*next_token=True"):
        run()
    texts = run(dict)[1]
    assert len(texts) == 1 and "pass next_token=True" in texts[0]
    for kind in Causal, dict:
        assert_right(run(kind, next_token=True))


@pytest.mark.parametrize("kind", [Causal, dict])
def test_labels_that_the_collator_shifted(kind):
    texts = run(kind, labels=SHIFTED, next_token=True)[1]
    assert len(texts) == 1 and "Leave next_token out" in texts[0]
    assert_right(run(kind, labels=SHIFTED))
    assert_right(run(kind, labels=NEXT, ignore_index=None), NEXT)
    late = SHIFTED.where(torch.arange(24)[:, None] >= 4, -100)  # the first batch has no label
    assert_right(run(kind, labels=late), late)


def test_labels_that_the_step_shifted():
    def step(net, batch):
        return {"logits": batch["x"][:, :-1], "labels": batch["labels"][:, 1:]}

    assert "Leave next_token out" in run(step=step, next_token=True)[1][0]
    assert_right(run(step=step))


def test_shifted_labels_without_the_inputs():
    alone = partial(run, labels=SHIFTED, columns={"input_ids": None})
    with pytest.raises(ValueError, match=r'shifted already.*"shift_labels".*extract='):
        alone()
    assert_right(alone(labels=None, columns={"input_ids": None, "shift_labels": SHIFTED}))
    assert_right(alone(from_logits=True, extract=lambda out, b: (out.logits, b["labels"])))


@pytest.mark.parametrize("options", [{}, {"next_token": True, "ignore_index": None}])
@pytest.mark.parametrize("labels", [IDS, SHIFTED])
def test_shift_labels_go_before_labels(labels, options):
    assert_right(run(labels=labels, columns={"shift_labels": SHIFTED}, **options))


def test_weights_for_each_token_stay_with_the_labels():
    weight = torch.arange(10).expand(24, 10) % 2
    found = run(columns={"shift_labels": SHIFTED, "sample_weight": weight}, next_token=True)
    assert_right(found, SHIFTED.where(weight.roll(-1, 1) == 1, -100))


@pytest.mark.parametrize("kind", [Causal, dict])
@pytest.mark.parametrize("next_token", [False, True])
def test_shift_labels_are_used_beside_a_weight_for_each_token(kind, next_token):
    """The weights stand with the predictions, or with `next_token` one place later."""
    weight = (torch.arange(10).expand(24, 10) % 3).float()
    packed = SHIFTED.where(torch.arange(10) != 4, -100)  # `labels` do not show where a text ends.
    columns = {"shift_labels": packed, "sample_weight": weight.roll(int(next_token), 1)}
    found, texts = run(kind, columns=columns, next_token=next_token)
    confidence, top = LOGITS.double().softmax(-1).max(-1)
    weight = weight * (packed != -100)
    bias = (weight * (confidence - (top == packed).double())).sum() / weight.sum()
    assert found["bias"] == pytest.approx(bias.item(), abs=1e-6)
    assert found["n"] == weight.count_nonzero() and not texts


@pytest.mark.parametrize("kind", [outputs.Seq2SeqLMOutput, outputs.MaskedLMOutput])
def test_a_model_whose_labels_are_aligned(kind):
    with pytest.raises(ValueError, match="Leave next_token out"):
        run(kind, next_token=True)
    assert_right(run(kind), IDS)


@pytest.mark.parametrize("marked_by", ["labels", "sample_weight", "shift_labels"])
def test_no_token_is_scored_against_a_pads_output(marked_by):
    real = torch.arange(10) >= torch.arange(24)[:, None] % 4
    marked = {
        "labels": IDS.where(real, -100),
        "sample_weight": real,
        "shift_labels": SHIFTED.where(real.roll(-1, 1), -100),
    }
    columns = {"attention_mask": real.long(), marked_by: marked[marked_by]}
    ignored = None if marked_by == "sample_weight" else -100
    assert_right(
        run(columns=columns, next_token=True, ignore_index=ignored), SHIFTED.where(real, -100)
    )


def test_the_recipe_for_left_padding_in_other_loops():
    attention_mask = (torch.arange(10) >= torch.arange(24)[:, None] % 4).long()
    labels = IDS.where(attention_mask == 1, -100)
    labels[:, 1:] = labels[:, 1:].where(attention_mask[:, :-1] == 1, -100)
    found = robust_report(LOGITS, labels, from_logits=True, next_token=True, **OPTIONS, **TASK)
    assert_right((found, []), SHIFTED.where(attention_mask == 1, -100))


@pytest.mark.slow
@pytest.mark.parametrize("side", ["left", "right"])
def test_a_real_model_gives_what_each_text_gives_alone(side):
    sizes = {"vocab_size": 4, "n_embd": 8, "n_layer": 1, "n_head": 1, "initializer_range": 0.5}
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes)).eval()
    lengths = 4 + torch.arange(24) % 7
    real = torch.arange(10) < lengths[:, None]
    real = real.flip(1) if side == "left" else real
    positions = (real.cumsum(1) - 1).clamp(min=0)
    columns = {"attention_mask": real.long(), "position_ids": positions}
    batches = in_batches(input_ids=IDS, labels=IDS.where(real, -100), **columns)
    options = {**OPTIONS, "robust": True, "next_token": True, "output_of": "net"}
    found, texts = validated(lambda net, batch: net(**batch).loss, batches, model, **options)
    gaps = []
    for ids in (row[kept] for row, kept in zip(IDS, real, strict=True)):
        confidence, top = model(ids[None]).logits[0, :-1].detach().softmax(1).max(1)
        gaps += (confidence - (top == ids[1:]).float()).tolist()
    assert found["n"] == len(gaps) and not texts
    assert found["bias"] == pytest.approx(sum(gaps) / len(gaps), abs=1e-6)


@pytest.mark.parametrize("validate", [True, False])
def test_the_checks_add_no_wait(validate):
    waits = []

    class Counted(CalibrationCallback):
        def on_validation_batch_end(self, *args):
            with Counter() as counter:
                super().on_validation_batch_end(*args)
            waits.append(counter.waits)

        def on_validation_epoch_end(self, *args):
            """Lightning cannot log from the pretend device."""

    class Remote(Stepping):
        def transfer_batch_to_device(self, batch, *args):
            return {name: x.to(device) for name, x in batch.items()}

    mask = torch.arange(10).expand(24, 10) > 2
    batches = in_batches(x=LOGITS, input_ids=IDS, labels=IDS, attention_mask=mask, loss_mask=mask)
    options = {**OPTIONS, **TASK, "robust": True, "next_token": True, "validate_args": validate}
    with accelerator(CPU) as device:
        model, data = Remote(lambda net, b: Causal(logits=b["x"])), DataLoader(batches, None)
        trainer(Counted(**options), inference_mode=False).validate(model, data, verbose=False)
    assert waits == [1, 0, 0]

"""Calibrate two pretrained models on half of some reviews, and judge what was saved on the rest."""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification, AutoTokenizer

from benchmarks.markdown_table import print_table
from benchmarks.performance import timing
from torch_rankece import RobustReport, TemperatureFit, calibrate

sys.path.append(str(Path(__file__).parents[1] / "examples" / "paper"))
from reviews import from_file

HEADER = ("Model", "Fit", "Layer", "Log loss", "Error in points")
SENTIMENT = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
LANGUAGE = "distilbert/distilgpt2"


def load(name: str, folder: str | None = None) -> torch.nn.Module:
    kind = AutoModelForCausalLM if name == LANGUAGE else AutoModelForSequenceClassification
    return kind.from_pretrained(folder or name)


def batches(name: str, texts: list[str], labels: Tensor) -> Iterator[dict[str, Tensor]]:
    causal, tokenizer = name == LANGUAGE, AutoTokenizer.from_pretrained(name)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    cut = {"padding": True, "truncation": True, "max_length": 32 if causal else 128}
    for rows in torch.tensor(list(map(len, texts))).argsort().split(10):  # to save padding
        batch = tokenizer([texts[i] for i in rows], **cut, return_tensors="pt")
        tokens = batch["input_ids"].masked_fill(batch["attention_mask"] == 0, -100)
        yield {**batch, "labels": tokens if causal else labels[rows]}


def outputs(
    name: str, texts: list[str], labels: Tensor, folder: str | None = None
) -> Iterator[tuple[Tensor, Tensor]]:
    model = load(name, folder)
    for batch in batches(name, texts, labels):
        target = batch.pop("labels")
        with torch.inference_mode():
            yield model(**batch).logits, target


def row(title: str, name: str, texts: list[str], labels: Tensor, **options: Any) -> list[str]:
    model, found = load(name), []
    result = calibrate(model, batches(name, texts[::2], labels[::2]), **options)
    with tempfile.TemporaryDirectory() as saved:
        model.save_pretrained(saved)
        for folder in None, saved:
            report, loss = (
                kind(**options, from_logits=True) for kind in (RobustReport, TemperatureFit)
            )
            for batch in outputs(name, texts[1::2], labels[1::2], folder):
                report.update(*batch)
                loss.update(*batch)
            found.append(report.compute() | loss.compute())
    points = "{:.1f} ({:.1f} to {:.1f})"
    ends = [f"multiscale_ece{end}" for end in ("", "_low", "_high")]
    return [
        title,
        f"{result.method}, T = {result.temperature:.3f}",
        f"`{result.folded_into}`",
        " → ".join(f"{x['log_loss']:.3f}" for x in found),
        " → ".join(points.format(*(100 * x[key].sqrt() for key in ends)) for x in found),
    ]


def time_beside_log_softmax(
    texts: list[str], labels: Tensor, **options: Any
) -> Iterator[timing.Row]:
    kept = list(outputs(LANGUAGE, texts[:50], labels[:50]))
    for dtype in torch.float32, torch.bfloat16:
        data = [(logits.to(dtype), tokens) for logits, tokens in kept]

        def ours(data: Any = data) -> None:
            fit = TemperatureFit(**options, from_logits=True)
            for batch in data:
                fit.update(*batch)
            fit.compute()

        def plain(data: Any = data) -> None:
            for logits, _ in data:
                logits.log_softmax(-1, dtype=torch.float32)

        name = f"`TemperatureFit`, DistilGPT-2, {str(dtype).removeprefix('torch.')}"
        yield timing.Timing(torch.device("cpu"), 7, 1).compare(name, "`log_softmax`", ours, plain)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reviews", type=Path, help="a table of labels and texts")
    parser.add_argument("--save", type=Path, help="only write DistilBERT's logits, to this .npz")
    args = parser.parse_args()
    texts, labels = from_file(args.reviews)
    data = list(texts), torch.as_tensor(labels)
    if args.save:  # for the study's --data
        logits, target = map(torch.cat, zip(*outputs(SENTIMENT, *data), strict=True))
        np.savez(args.save, logits=logits.diff()[:, 0], target=target)
        return
    tokens = {"num_classes": 50_257, "class_dim": -1, "next_token": True, "ignore_index": -100}
    times = time_beside_log_softmax(*data, task="multiclass", **tokens)
    print_table("The time of a fit", timing.HEADER, times)
    rows = (
        row(title, name, *data, **options)
        for title, name, options in (
            ("DistilBERT, sentiment", SENTIMENT, {}),
            ("DistilGPT-2, next token", LANGUAGE, {"task": "multiclass", **tokens}),
        )
    )
    print_table("Before → after, on the half that was not fitted", HEADER, rows)


if __name__ == "__main__":
    main()

"""Score reviews with one of the paper's four sentiment models."""

import hashlib
import json
from pathlib import Path

import numpy as np
import torch
from experiment import Array
from tqdm import tqdm

# The classes whose probabilities add up to that of a positive review.
POSITIVE_CLASSES = {
    "distilbert/distilbert-base-uncased-finetuned-sst-2-english": [1],
    "textattack/bert-base-uncased-SST-2": [1],
    "cardiffnlp/twitter-roberta-base-sentiment-latest": [2],  # of negative, neutral, positive
    "nlptown/bert-base-multilingual-uncased-sentiment": [3, 4],  # four and five stars
}
MAX_TOKENS = 256


def positive_probability(logits: torch.Tensor, model: str) -> torch.Tensor:
    return logits.double().softmax(1)[:, POSITIVE_CLASSES[model]].sum(1)


def cached_scores(texts: list[str], model: str, cache: Path) -> Array:
    key = hashlib.sha256(json.dumps([model, MAX_TOKENS, texts]).encode()).hexdigest()
    path = cache / f"{key[:24]}.npy"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial.npy")  # an interrupted run must leave no bad cache
        np.save(partial, _scores(texts, model))
        partial.replace(path)
    return np.load(path)


@torch.inference_mode()
def _scores(texts: list[str], model: str) -> Array:
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    device = "cuda" if torch.cuda.is_available() else "cpu"
    tokenizer = AutoTokenizer.from_pretrained(model)
    network = AutoModelForSequenceClassification.from_pretrained(model).to(device).eval()
    order = np.argsort([len(text) for text in texts], kind="stable")  # for little padding
    scores = np.empty(len(texts))
    for start in tqdm(range(0, len(texts), 32), desc="Scoring"):
        batch = order[start : start + 32]
        tokens = tokenizer(
            [texts[i] for i in batch],
            padding=True,
            truncation=True,
            max_length=MAX_TOKENS,
            return_tensors="pt",
        )
        scores[batch] = positive_probability(network(**tokens.to(device)).logits.cpu(), model)
    return scores

"""A Lightning model that knows nothing of this package. As a script, it runs what was shipped."""

import sys

import lightning.pytorch as pl
import torch
from torch import nn
from torch.nn.functional import cross_entropy


class Classifier(pl.LightningModule):
    def __init__(self, width=16):
        super().__init__()
        self.save_hyperparameters()
        self.body, self.head = nn.Linear(3, width), nn.Linear(width, 3)

    def forward(self, x):
        return self.head(self.body(x).relu())

    def on_before_batch_transfer(self, batch, dataloader_idx):
        return batch["pixels"], batch["digit"]

    def training_step(self, batch):
        return cross_entropy(self(batch[0]), batch[1], weight=torch.tensor([4.0, 1, 1]))

    def validation_step(self, batch):
        self.log("loss", cross_entropy(self(batch[0]), batch[1]))

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.05)


def logits_of(path, x):
    if path.endswith(".ckpt"):
        return Classifier.load_from_checkpoint(path)(x)
    if path.endswith(".pt2"):
        return torch.export.load(path).module()(x)
    import transformers

    if path == "distilbert":
        found = transformers.pipeline("text-classification", path, device="cpu")(x, top_k=None)
        scores = [[y["score"] for y in sorted(row, key=lambda y: y["label"])] for row in found]
        return torch.tensor(scores).log()
    if path == "distilgpt2":
        return transformers.AutoModelForCausalLM.from_pretrained(path)(x).logits.mT
    return transformers.AutoModelForImageClassification.from_pretrained(path)(x).logits


if __name__ == "__main__":
    sys.modules["torch_rankece"] = None  # Any import of it now fails.
    inputs = torch.load("inputs.pt", weights_only=True)
    with torch.no_grad():
        torch.save({path: logits_of(path, x).softmax(1) for path, x in inputs.items()}, "found.pt")

"""Models that know nothing of this package. As a script, it checks what a test saved."""

import sys

import lightning.pytorch as pl
import torch
from torch import nn
from torch.nn.functional import cross_entropy


class Classifier(pl.LightningModule):
    def __init__(self, pixels=False):
        super().__init__()
        self.save_hyperparameters()
        self.body = nn.Conv2d(4, 16, 1) if pixels else nn.Linear(4, 16)
        self.head = nn.Conv2d(16, 4, 1) if pixels else nn.Linear(16, 4)

    def forward(self, x):
        return self.head(self.body(x).relu())

    def training_step(self, batch):
        return cross_entropy(self(batch[0]), batch[1], weight=torch.tensor([4.0, 1, 1, 1]))

    validation_step = training_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.05)


def from_onnx(x):
    import onnxruntime

    session = onnxruntime.InferenceSession("model.onnx", providers=["CPUExecutionProvider"])
    return torch.tensor(session.run(None, {"x": x.numpy()})[0]).softmax(1)


LOADERS = {
    "checkpoint": lambda x: Classifier.load_from_checkpoint("model.ckpt").train()(x).softmax(1),
    "pixels": lambda x: Classifier.load_from_checkpoint("pixels.ckpt")(x).softmax(1),
    "torchscript": lambda x: torch.jit.load("model.pt")(x).softmax(1),
    "onnx": from_onnx,
}

if __name__ == "__main__":
    sys.modules["torch_rankece"] = None  # which makes any import of it fail
    inputs = torch.load("inputs.pt", weights_only=True)
    with torch.no_grad():
        torch.save({name: LOADERS[name](x) for name, x in inputs.items()}, "found.pt")

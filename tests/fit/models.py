"""Models that know nothing of this package. As a script, it runs what `test_shipping` saved."""

import sys
from functools import partial

import torch
from torch import nn
from torch.nn.functional import interpolate, normalize

SMALL = {
    **{"vocab_size": 30, "hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1},
    **{"num_attention_heads": 2, "num_key_value_heads": 2, "head_dim": 8, "pad_token_id": 0},
}


def perceptron(outputs=4, *last):
    net = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Dropout(), nn.Linear(32, outputs), *last)
    net[3].weight.data *= 10
    return net


class Segmenter(nn.Module):
    """Like torchvision's, it upsamples its head's output, and runs an auxiliary head last."""

    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Conv2d(3, 8, 3, 2, 1), nn.BatchNorm2d(8), nn.ReLU())
        self.head, self.aux = nn.Conv2d(8, 4, 1), nn.Conv2d(8, 4, 1)
        self.head.weight.data *= 30

    def forward(self, x):
        features, resize = self.body(x), partial(interpolate, size=x.shape[2:], mode="bilinear")
        return {"out": resize(self.head(features)), "aux": resize(self.aux(features))}


class Cosine(nn.Module):
    def __init__(self, classes=4):
        super().__init__()
        self.project = nn.Linear(8, 8)
        self.register_buffer("text", torch.randn(8, classes))

    def forward(self, x):
        return 9 * normalize(self.project(x)) @ self.text


class ResidualUNet(nn.Module):
    def __init__(self):
        super().__init__()
        self.down, self.up = nn.Conv2d(3, 8, 2, 2), nn.ConvTranspose2d(8, 8, 2, 2)
        self.head, self.skip = nn.Conv2d(11, 5, 3, padding=1), nn.Conv2d(3, 5, 1)

    def forward(self, x):
        features = torch.cat([self.up(self.down(x).relu()), x], 1)
        return 5 * (self.head(features) + self.skip(x))


class Ensemble(nn.ModuleList):
    def forward(self, x):
        return torch.stack([member(x) for member in self]).mean(0)


class Routed(nn.Module):
    """Both heads run, and each sample takes the logits of one."""

    def __init__(self):
        super().__init__()
        self.first, self.second = perceptron(), perceptron()

    def forward(self, x):
        return torch.where(x[:, -1:] > 0, self.first(x), self.second(x))


def tied():
    net = nn.Sequential(nn.Embedding(30, 16), nn.Linear(16, 16), nn.Tanh(), nn.LayerNorm(16))
    net.append(nn.Linear(16, 30, bias=False))
    net[-1].weight = net[0].weight
    return net


def of_transformers(kind, config, **settings):
    import transformers

    return getattr(transformers, kind)(getattr(transformers, config)(**settings))


def bart():
    sizes = {"layers": 1, "attention_heads": 2, "ffn_dim": 16}
    both = {f"{side}_{key}": x for side in ("encoder", "decoder") for key, x in sizes.items()}
    settings = {"vocab_size": 30, "d_model": 16, "init_std": 0.5, **both}
    return of_transformers("BartForConditionalGeneration", "BartConfig", **settings)


def llama():
    settings = {"num_labels": 4, "initializer_range": 0.5, **SMALL}
    return of_transformers("LlamaForSequenceClassification", "LlamaConfig", **settings)


def gemma(cap):
    settings = {"initializer_range": 1.0, "final_logit_softcapping": cap, **SMALL}
    return of_transformers("Gemma2ForCausalLM", "Gemma2Config", **settings)


def with_adapter(build, **settings):
    import peft

    torch.manual_seed(1)  # The base model is the same wherever it is built.
    return peft.get_peft_model(build(), peft.LoraConfig(init_lora_weights=False, **settings))


BUILDERS = {
    "perceptron": perceptron,
    "binary": partial(perceptron, 1),
    "multilabel": perceptron,
    "bfloat16": lambda: perceptron().bfloat16(),
    "log_softmax": partial(perceptron, 4, nn.LogSoftmax(1)),
    "weight norm": lambda: nn.utils.parametrizations.weight_norm(nn.Linear(8, 4)),
    "segmenter": Segmenter,
    "tied": tied,
    "llama": llama,
    "bart": bart,
    "gemma": partial(gemma, None),
    "adapter": partial(with_adapter, llama, task_type="SEQ_CLS"),
}


def save(model, name):
    if hasattr(model, "save_pretrained"):
        model.save_pretrained(name)
    else:
        torch.save(model.state_dict(), f"{name}.pt")


def load(name):
    model = BUILDERS[name]()
    if name == "adapter":
        torch.manual_seed(1)
        return type(model).from_pretrained(llama(), name)
    if hasattr(model, "save_pretrained"):
        return type(model).from_pretrained(name)
    model.load_state_dict(torch.load(f"{name}.pt", weights_only=True))
    return model


@torch.no_grad()
def logits_of(model, inputs):
    output = model.eval()(**inputs) if isinstance(inputs, dict) else model.eval()(inputs)
    if isinstance(output, dict):
        return output["out" if "out" in output else "logits"].float()
    return output.float()


if __name__ == "__main__":
    sys.modules["torch_rankece"] = None  # This makes any import of it fail.
    inputs = torch.load("inputs.pt", weights_only=True)
    torch.save({name: logits_of(load(name), x) for name, x in inputs.items()}, "found.pt")

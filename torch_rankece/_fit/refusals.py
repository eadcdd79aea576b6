"""The errors that say why a model cannot hold a calibration, and what to do instead."""

from collections.abc import Collection, Sequence

from torch import nn

from . import layers
from .methods import METHODS, Method

_INSTEAD = "pass fold=False, and apply the result to the model's logits"
_FOR_PROBABILITIES = (
    "let it return the logits from before its softmax or sigmoid. Or pass from_logits=False with "
    "fold=False, and apply the result to its probabilities."
)


def _refusal(cause: str, first: str | None = None) -> ValueError:
    remedy = f"{first}. Or {_INSTEAD}" if first else f"To calibrate it, {_INSTEAD}"
    return ValueError(f"{cause} The model is unchanged. {remedy}.")


def probabilities() -> ValueError:
    return ValueError(
        "The model returns probabilities, but calibrate folds a fit into logits. The model is "
        f"unchanged. To calibrate it, {_FOR_PROBABILITIES}"
    )


def is_sharded() -> ValueError:
    return _refusal(
        "The model's weights are sharded, so no rank holds a whole layer.",
        "Load the whole model, and calibrate that",
    )


def is_random() -> ValueError:
    return _refusal(
        "The model's output is random in eval mode: the same batch gave different logits twice, so "
        "no change to it can be checked.",
        "Turn off any dropout or noise that stays on in eval mode",
    )


def no_layer(
    model: nn.Module, ran: Sequence[nn.Module], tried: Sequence[str], in_unit_range: bool
) -> ValueError:
    """Name the likeliest cause, given the modules with parameters that `ran`, in their order."""
    cause = "No layer of the model can hold a calibration."
    if tried:
        cause += f" Scaling any of {list(tried)} did not scale its logits alike."
    if any(map(layers.is_quantised, model.modules())):
        return _refusal(f"{cause} Its weights are quantised.", "Calibrate first, and then quantise")
    if has_adapter(model):
        return _refusal(
            f"{cause} An adapter may give a part of the logits.",
            "Merge the adapter first, as by merge_and_unload()",
        )
    if in_unit_range:
        return _refusal(
            f"{cause} Its outputs lie between 0 and 1. If they are probabilities, "
            f"{_FOR_PROBABILITIES}"
        )
    if not ran:
        return _refusal(f"{cause} No module with parameters ran.")
    if ran[-1] not in layers.changeable(model):
        return _refusal(f"{cause} Its last layer is tied to another, or its weights are offloaded.")
    return _refusal(
        f"{cause} That happens if a soft cap, a cosine, an activation or a sum with something else "
        "stands between the last layer and the output."
    )


def not_held(name: str, wanted: Sequence[Method], held: Collection[Method]) -> ValueError:
    return _refusal(
        f"The layer {name!r} can hold only the methods {[x for x in METHODS if x in held]}, and "
        f"not {list(wanted)}. A shift or a matrix needs a bias, and outputs that are the logits "
        "themselves.",
        "Pass method='auto'",
    )


def several_layers(name: str) -> ValueError:
    return _refusal(f"The layer {name!r} gives the logits of some batches, but not of all.")


def failed_check(name: str) -> ValueError:
    return _refusal(
        f"With the fit folded into the layer {name!r}, the model's logits were not the calibrated "
        "ones. Weights of half precision may have overflowed."
    )


def has_adapter(model: nn.Module) -> bool:
    return any(hasattr(x, "peft_config") or hasattr(x, "base_layer") for x in model.modules())

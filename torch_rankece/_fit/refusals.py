"""The errors that say why a model cannot hold a calibration, and what to do instead.

Each names only what was seen, and never a cause that is merely likely.
"""

from collections.abc import Collection, Sequence

from torch import nn

from . import layers
from .methods import METHODS, Method

APPLY = "apply the result, or its as_module(), to the model's logits"
_FOR_PROBABILITIES = (
    "let it return the logits from before its softmax or sigmoid. Or pass from_logits=False with "
    "fold=False, and apply the result, or its as_module(), to the probabilities."
)
MERGE = (
    "Save the adapter, load it by peft.PeftModel.from_pretrained(base, folder), and calibrate what "
    "its merge_and_unload() returns"
)


def refusal(cause: str, first: str | None = None) -> ValueError:
    remedy = f"{first}. Or" if first else "To get a fit all the same,"
    return ValueError(f"{cause} The model is unchanged. {remedy} pass fold=False, and {APPLY}.")


def probabilities(cause: str) -> ValueError:
    return ValueError(f"{cause} The model is unchanged. To calibrate it, {_FOR_PROBABILITIES}")


def no_layer(model: nn.Module, last: nn.Module | None, scales: bool, in_unit: bool) -> ValueError:
    """Explain why no probe held. `scales` says whether the logits follow the `last` layer's output.

    `in_unit` says whether all of the first batch's logits lie between 0 and 1.
    """
    name = next((name for name, module in model.named_modules() if module is last), "")
    cause = f"No layer of the model can hold a calibration. Its last layer, {name!r},"
    if last is None:
        return refusal("No module with parameters ran, as far as hooks can see.")
    if layers.is_quantised(last):
        return refusal(f"{cause} is quantised.", "Calibrate first, and then quantise")
    if any(hasattr(x, "base_layer") and last in x.modules() for x in model.modules()):
        return refusal(f"{cause} is a part of a layer with an adapter.", MERGE)
    if scales and last not in layers.changeable(model):
        return refusal(f"{cause} is tied to another, or has weights that are not plain tensors.")
    if scales or isinstance(last, layers.SCRIPTED):
        return refusal(f"{cause} did not scale the logits when its parameters were scaled.")
    cause += (
        " did not scale the logits when its output was scaled. So something else shapes them, such "
        "as a soft cap, a cosine, an activation or a sum."
    )
    if in_unit:
        cause += f" They lie between 0 and 1. If they are probabilities, {_FOR_PROBABILITIES}"
    return refusal(cause)


def not_held(name: str, wanted: Sequence[Method], held: Collection[Method]) -> ValueError:
    return refusal(
        f"The layer {name!r} can hold only the methods {[x for x in METHODS if x in held]}, and "
        f"not {list(wanted)}. A shift or a matrix needs a bias, and outputs that are the logits "
        "themselves. No layer can hold a spline.",
        "Pass method='auto'",
    )


def several_layers(name: str) -> ValueError:
    return refusal(f"The layer {name!r} gives the logits of some batches, but not of all.")


def failed_check(name: str, batch: str, module: nn.Module) -> ValueError:
    finite = all(x.isfinite().all() for x in layers.own_parameters(module).values())
    return refusal(
        f"With the fit folded into the layer {name!r}, the logits of the {batch} batch were not "
        f"the calibrated ones{'' if finite else ', since the new weights overflowed'}."
    )

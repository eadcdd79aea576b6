"""The module that applies a fitted temperature."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ._inputs.batch.conversion import as_tensor
from ._inputs.options.arguments import check_integer
from ._inputs.options.shared import ClassDim, Options


class TemperatureScaler(nn.Module):
    """Gives logits / temperature + shift in eval mode, and the logits themselves in training mode.

    `temperature` and `shift` are buffers that start at 1 and 0, so they travel in checkpoints and
    exports, and no optimiser sees them. They stay in float32 when the model is cast to half
    precision, and so do the scaled logits. A checkpoint from before the scaler was added to a model
    loads with the identity.

    Args:
        num_labels: For a multilabel task, which has a temperature and a shift for each label.
            Without it, a class dimension of size 2 is read as a binary model's two columns, and
            the shift goes to the second. Pass 1 if it holds two separate binary logits instead.
        class_dim: Where the labels or the two columns are: 1 or -1. None means 1.

    Example:
        >>> import torch
        >>> scaler = TemperatureScaler().eval()
        >>> scaler.set({"temperature": 2.0, "shift": 0.0})
        >>> scaler(torch.tensor([[4.0, 1.0, -2.0]]))
        tensor([[ 2.0000,  0.5000, -1.0000]])
    """

    temperature: Tensor
    shift: Tensor

    def __init__(self, *, num_labels: int | None = None, class_dim: ClassDim = None) -> None:
        super().__init__()
        if num_labels is not None:
            check_integer("num_labels", num_labels, 1, 2**31)
        self.num_labels, self.class_dim = num_labels, Options(class_dim=class_dim).class_dim
        shape = () if num_labels is None else (num_labels,)
        self.register_buffer("temperature", torch.ones(shape, dtype=torch.float32))
        self.register_buffer("shift", torch.zeros(shape, dtype=torch.float32))
        # The callback pauses it for training and validation steps, and sees whether it was called.
        self._paused = self._called = False

    def forward(self, logits: Tensor) -> Tensor:
        """Scale the logits, unless the module is in training mode.

        Example:
            >>> import torch
            >>> TemperatureScaler()(torch.tensor([4.0, 1.0]))
            tensor([4., 1.])
        """
        self._called = True
        if not isinstance(logits, Tensor):
            raise ValueError("TemperatureScaler takes a tensor of logits, such as output.logits.")
        if self.training or self._paused:
            return logits
        dim = -1 if self.class_dim == -1 or logits.ndim < 2 else 1
        shape, shift = [1] * logits.ndim, self.shift
        if self.num_labels is None and logits.ndim > 1:
            # A shift on both of two columns would cancel. A branch on the size would keep
            # torch.export from leaving this dimension dynamic.
            size = logits.shape[dim]
            first_of_two = torch.arange(size, device=logits.device) + (size - 2) * (size - 2) == 0
            shape[dim], shift = -1, shift * ~first_of_two
        elif self.temperature.numel() > 1:
            if logits.ndim == 0 or logits.shape[dim] != self.temperature.numel():
                raise ValueError(
                    f"The scaler has {self.num_labels} labels in dimension {dim}, but the logits "
                    f"have the shape {list(logits.shape)}. Check num_labels and class_dim."
                )
            shape[dim] = -1
        return torch.addcdiv(shift.view(shape), logits, self.temperature.view(shape))

    def set(self, fit: Mapping[str, Any]) -> None:
        """Take the `temperature` and `shift` of a fit. If it is refused, nothing changes.

        Args:
            fit: What `fit_temperature` or `TemperatureFit.compute` returned.

        Example:
            >>> from torch_rankece.functional import fit_temperature
            >>> scaler = TemperatureScaler()
            >>> scaler.set(fit_temperature([0.1] * 4 + [0.9] * 4, [0, 0, 0, 1, 0, 1, 1, 1]))
            >>> bool(scaler.temperature > 1)
            True
        """
        if not isinstance(fit, Mapping) or not {"temperature", "shift"} <= fit.keys():
            raise ValueError(
                "set takes the dict that fit_temperature returns, with the keys 'temperature' and "
                f"'shift'; got {fit!r:.200}."
            )
        temperature, shift = (
            as_tensor(key, fit[key], float).cpu().to(self.temperature.dtype)
            for key in ("temperature", "shift")
        )
        if not temperature.numel() == shift.numel() == self.temperature.numel():
            labels = f"num_labels={temperature.numel()}" if temperature.ndim else "no num_labels"
            raise ValueError(
                f"The fit has {temperature.numel()} temperatures and {shift.numel()} shifts, but "
                f"the scaler holds {self.temperature.numel()} of each. Create it with {labels}."
            )
        if not ((temperature > 0) & temperature.isfinite() & shift.isfinite()).all():
            raise ValueError(
                "A temperature must be positive and finite, and a shift finite; got "
                f"{temperature.tolist()!s:.200} and {shift.tolist()!s:.200}."
            )
        with torch.inference_mode():  # which can also write buffers that were made under it
            self.temperature.copy_(temperature.reshape(self.temperature.shape))
            self.shift.copy_(shift.reshape(self.shift.shape))

    def extra_repr(self) -> str:
        """The options, as `print(model)` shows them.

        Example:
            >>> TemperatureScaler(num_labels=3)
            TemperatureScaler(num_labels=3, class_dim=None)
        """
        return f"num_labels={self.num_labels}, class_dim={self.class_dim}"

    # torch has no public way to keep a buffer's dtype.
    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "TemperatureScaler":
        def without_narrowing(buffer: Tensor) -> Tensor:
            changed = fn(buffer)
            return changed if changed.itemsize >= 4 else buffer.to(changed.device, torch.float32)

        nn.Module._apply(self, without_narrowing, recurse)
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        names = prefix + "temperature", prefix + "shift"
        if not any(name in state_dict for name in names):
            for name, identity in zip(names, (1, 0), strict=True):
                state_dict[name] = torch.full(self.shift.shape, identity, dtype=self.shift.dtype)
        super()._load_from_state_dict(state_dict, prefix, *args)

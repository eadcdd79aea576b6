"""Fit structured matrix scaling (Berta, Holzmüller, Jordan and Bach 2025), in an affine form.

With K classes and u a row's centred logits over a temperature that was fitted before, the new
logits are u (a I + V) + b. L-BFGS minimises their summed log loss plus the penalty

    K Σ_k V_kk² + K (K - 1) Σ_{j ≠ k} V_jk² + Σ_k b_k² / 20.

Each kind of parameter in V is held back in proportion to how many there are of it. Where the data
shows V to be much larger than that expects, its penalty is lowered, as by MacKay (1992).
"""

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from torch import Tensor

from .._state.logit_sample import Rows
from .class_shifts import FLOOR, normalised
from .formula import centred, is_masked

_SHIFT_PENALTY = 1 / 20  # that of a normal prior with the variance 10
_CONVERGED = 1e-7  # float32 can just show a step that gains this share of the loss.
_ITERATIONS = 500
# The penalty is lowered if the data calls for under 0.7 of it. More rounds gain nothing.
_ROUNDS, _CLEARLY_LESS = 3, 0.7


def fit(rows: Rows, scale: float, slope: float, shift: Tensor) -> tuple[Tensor, Tensor]:
    """Return W and b, for the new logits z W + b.

    `scale` is the inverse of the temperature in u. The search begins at z `slope` + `shift`.
    """
    loss = _Loss(rows, scale)
    classes = len(shift)
    eye = torch.eye(classes, dtype=torch.float64, device="cpu")
    of_v, of_b = classes * (eye + (classes - 1) * (1 - eye)), torch.full_like(shift, _SHIFT_PENALTY)
    theta = _joined(slope / scale, 0 * eye, shift)
    curvature = loss.curvature(theta)
    for _ in range(_ROUNDS):
        theta = _minimise(loss, theta, _joined(0, of_v, of_b), curvature)
        curvature = loss.curvature(theta)
        v, h = (x[1:-classes].view_as(eye) for x in (theta, curvature))
        # The penalty should come to half the number of the entries that the data determines.
        factor = float((h / (h + 2 * of_v)).sum() / 2 / (of_v * v**2).sum())
        if not factor < _CLEARLY_LESS:
            break
        of_v *= factor
    matrix, shift = _affine(theta, classes)
    return scale * (matrix - matrix.mean(0)), shift - shift.mean()


def _minimise(loss: "_Loss", start: Tensor, penalty: Tensor, curvature: Tensor) -> Tensor:
    # L-BFGS needs far fewer steps if every parameter has about the same curvature.
    unit = (curvature + 2 * penalty + torch.finfo().tiny).rsqrt()

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        theta = start + unit * torch.from_numpy(x)
        value, gradient = loss.with_gradient(theta)
        return value + float(penalty @ theta**2), (unit * (gradient + 2 * penalty * theta)).numpy()

    lower = np.full(len(start), -np.inf)
    lower[0] = -start[0] / unit[0]  # The slope a must not become negative.
    found = minimize(
        objective,
        np.zeros(len(start)),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(lower, np.inf),
        options={"ftol": _CONVERGED, "maxiter": _ITERATIONS},
    )
    return start + unit * torch.from_numpy(found.x)


def _joined(a: float | Tensor, v: Tensor, b: Tensor) -> Tensor:
    """Put a, V and b, or something for each of them, into one vector on the CPU."""
    return torch.cat([torch.as_tensor(a).to(b).reshape(1), v.flatten(), b]).cpu()


def _affine(theta: Tensor, classes: int) -> tuple[Tensor, Tensor]:
    """Return a I + V, and b."""
    a, v, b = theta.split([1, classes**2, classes])
    return v.view(classes, classes) + a.expand(classes).diag(), b


class _Loss:
    """Compute the summed log loss without the penalty. The rows come last, which is faster."""

    def __init__(self, rows: Rows, scale: float) -> None:
        self._classes, self._device = rows.logits.shape[1], rows.logits.device
        self._chunks = []
        for d, label, w in normalised([rows]):
            masked = is_masked(d)
            u = (scale * centred(d, masked)).T.contiguous()
            self._chunks.append((u, d.T.where(masked.T, 0).contiguous(), label[None], w))

    def with_gradient(self, theta: Tensor) -> tuple[float, Tensor]:
        matrix, shift = (x.float().to(self._device) for x in _affine(theta, self._classes))
        loss = shift.new_zeros((), dtype=torch.float64)
        in_v, in_b = loss.new_zeros(matrix.shape), loss.new_zeros(shift.shape)
        for u, mask, label, w in self._chunks:
            log_p = torch.addmm(mask + shift[:, None], matrix.T, u).log_softmax(0)
            loss -= log_p.gather(0, label)[0].double() @ w.double()
            p = torch.threshold_(log_p, FLOOR, -torch.inf).exp_()
            residual = p.scatter_(0, label, p.gather(0, label) - 1).mul_(w)
            in_v += u @ residual.T
            in_b += residual.sum(1)
        return float(loss), _joined(in_v.trace(), in_v, in_b)

    def curvature(self, theta: Tensor) -> Tensor:
        """Return the diagonal of the Hessian."""
        matrix, shift = (x.float().to(self._device) for x in _affine(theta, self._classes))
        total = torch.zeros_like(theta)
        for u, mask, _, w in self._chunks:
            p = torch.addmm(mask + shift[:, None], matrix.T, u).softmax(0)
            variance = w * p * (1 - p)
            in_a = (w * p * (u - (p * u).sum(0)) ** 2).sum()
            total += _joined(in_a, u**2 @ variance.T, variance.sum(1))
        return total

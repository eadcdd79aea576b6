"""Memory, each case in a process of its own, since a process's peak cannot be reset."""

import multiprocessing
import resource
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from benchmarks.performance.timing import Row, seconds
from torch_rankece import (
    SKCE,
    BinnedECE,
    CalibrationDiagnosis,
    CalibrationReport,
    MultiscaleECE,
    RankECE,
    RobustReport,
    SmoothECE,
)

PEAK_HEADER = ("Metric", "Predictions", "n", "State (bytes a sample)", "Peak (bytes a sample)")
STREAM_HEADER = ("Metric", "Predictions", "n", "State (MiB)", "Process growth (MiB)")
LOGITS_HEADER = (
    "Update",
    "Logits",
    "Classes",
    "Validated",
    "Added (of the logits)",
    "Time (of a plain softmax)",
)
BATCH = 100_000
ROWS, TOKENS, VOCABULARY = 4, 1024, 50_000

# From the shared options, makes what takes `(logits, target)`. It must be picklable.
Prepare = Callable[[dict[str, Any]], Callable[[Tensor, Tensor], object]]


def draw(kind: str, start: int, n: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """One batch out of n predictions. They are float32 and calibrated unless `kind` says not."""
    size, excess = min(BATCH, n), 1
    if kind == "all distinct":  # the worst case: consecutive floats, down from 1
        z = (0x3F800000 - torch.arange(start, start + size, dtype=torch.int32)).view(torch.float32)
    elif kind == "so confident that it simulates":
        z, excess = torch.randn(size).exp() * 5 / n, 2.5
    elif kind == "pixels":
        z = torch.rand(10, 100, size // 1000)
    else:
        z = torch.rand(size, dtype=torch.float64 if kind == "float64" else torch.float32)
    return z.to(device), (torch.rand(z.shape, dtype=torch.float64) < excess * z).to(device)


def used(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.memory_allocated(device)
    import psutil  # A GPU's memory is measured without it.

    return psutil.Process().memory_info().rss


def peak(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def state_bytes(metric: Any) -> int:
    return sum(x.untyped_storage().nbytes() for part in metric.metric_state.values() for x in part)


def label(make: partial[Metric]) -> str:
    options = ", ".join(f"{key}={value!r}" for key, value in make.keywords.items())
    return f"`{make.func.__name__}({options})`" if options else f"`{make.func.__name__}`"


def exact_case(make: partial[Metric], kind: str, n: int, device: torch.device) -> Row:
    """The peak is counted from before the first update, so it includes the state."""
    torch.manual_seed(0)
    make()(*draw(kind, 0, 1000, device))  # loads torch's kernels
    metric, before = make(), used(device)
    for start in range(0, n, BATCH):
        metric.update(*draw(kind, start, n, device))
    metric.compute()
    sizes = state_bytes(metric), peak(device) - before
    return label(make), kind, f"{n:,}", *(f"{size / n:.0f}" for size in sizes)


def stream_case(make: partial[Metric], kind: str, n: int, device: torch.device) -> Row:
    """The growth is from the first tenth of the stream to its end."""
    torch.manual_seed(0)
    metric, early = make(), 0
    for start in range(0, n, BATCH):
        metric.update(*draw(kind, start, n, device))
        early = used(device) if start <= n // 10 else early
    sizes = state_bytes(metric), used(device) - early
    counted = f"{metric.compute()['n']:,.0f}"
    return label(make), kind, counted, *(f"{max(size, 0) / 2**20:.1f}" for size in sizes)


def method(make: Callable[..., Metric], name: str, options: dict[str, Any], **more: Any) -> Any:
    """With `partial`, a `Prepare` for a metric's method. `more` are its further arguments."""
    return partial(getattr(make(**options), name), **more)


def logits_case(
    prepare: Prepare,
    dtype: torch.dtype,
    class_dim: int,
    validate: bool,
    device: torch.device,
    shrink: int,
) -> Row:
    """What a batch adds to the peak, over its logits' size; its time over a plain softmax's."""
    torch.manual_seed(0)
    warnings.simplefilter("ignore")  # some metrics point out that tokens are not independent
    classes = VOCABULARY // shrink
    options = {"task": "multiclass", "num_classes": classes, "from_logits": True}
    options |= {"next_token": True, "ignore_index": -100}
    options |= {"class_dim": class_dim, "validate_args": validate}

    def batch(tokens: int) -> tuple[Tensor, Tensor]:
        shape = (ROWS, tokens, classes) if class_dim == -1 else (ROWS, classes, tokens)
        target = torch.randint(classes, (ROWS, tokens), device=device)
        target[:, -tokens // 8 :] = -100
        return torch.empty(shape, dtype=dtype, device=device).uniform_(-8, 8), target

    prepare(options)(*batch(8))  # loads torch's kernels
    take, data = prepare(options), batch(TOKENS)
    before, ours = used(device), seconds(partial(take, *data), device)
    added = max(peak(device) - before, 0) / data[0].nbytes
    plain = seconds(lambda: data[0].float().softmax(class_dim).max(class_dim), device)
    where = "last" if class_dim == -1 else "dimension 1"
    name = str(dtype).removeprefix("torch.")
    return name, where, "yes" if validate else "no", f"{added:.2f}", f"{ours / plain:.1f}"


def isolated(case: Any, *args: Any) -> Row:
    # A spawned process would inherit this one's peak; a fork server's children do not.
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(case, args)


def peaks(device: torch.device, shrink: int) -> Iterator[Row]:
    cases = [
        *(
            (partial(make), kind, 10**8)
            for make in (RankECE, CalibrationReport)
            for kind in ("uniform", "all distinct")
        ),
        *((partial(x), "all distinct", 10**7) for x in (MultiscaleECE, SmoothECE)),
        (partial(CalibrationDiagnosis), "uniform", 10**7),
        (partial(CalibrationReport), "float64", 10**7),
        (partial(CalibrationReport), "so confident that it simulates", 10**7),
        (partial(RankECE, ties="random"), "all distinct", 10**7),
        *((partial(SKCE, kernel=x), "all distinct", 10**7) for x in ("laplace", "gaussian")),
    ]
    for make, kind, n in cases:
        yield isolated(exact_case, make, kind, n // shrink, device)


def streams(device: torch.device, shrink: int) -> Iterator[Row]:
    grid = partial(CalibrationReport, resolution=65_536)
    for make, kind, n in (grid, "uniform", 10**9), (partial(RobustReport), "pixels", 10**8):
        yield isolated(stream_case, make, kind, n // shrink, device)


def large_logits(
    device: torch.device, shrink: int, more: Mapping[str, Prepare] | None = None
) -> Iterator[Row]:
    """One metric in every layout, then the others and any `more` in the usual one."""
    first = partial(method, RobustReport, "update")
    for case in product((torch.bfloat16, torch.float32), (-1, 1), (True, False)):
        yield "`RobustReport.update`", *isolated(logits_case, first, *case, device, shrink)
    others: dict[str, Prepare] = {
        f"`{make.__name__}.{name}`": partial(method, make, name)
        for make, name in (
            (RobustReport, "forward"),
            (CalibrationReport, "update"),
            (CalibrationReport, "forward"),
            (BinnedECE, "update"),
        )
    }
    for name, prepare in (others | dict(more or {})).items():
        yield name, *isolated(logits_case, prepare, torch.bfloat16, -1, True, device, shrink)

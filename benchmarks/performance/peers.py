"""Our time over that of the library that users would otherwise pick. Needs the extra `peers`."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import logit

from benchmarks.performance.timing import Row, Timing
from torch_rankece.functional import calibration_diagnosis, calibration_test, smooth_ece


def compare(timing: Timing) -> Iterator[Row]:
    """Both sides get the same float64 arrays, of a mildly miscalibrated model."""
    import relplot
    import statsmodels.api as sm
    from mapie.metrics import calibration as mapie
    from model_diagnostics.scoring import SquaredError, decompose

    rng = np.random.default_rng(0)
    z = rng.random(10**6 // timing.shrink)
    y = (rng.random(len(z)) < z**1.1).astype(np.int64)
    peers = [
        (smooth_ece, {}, "relplot", partial(relplot.smECE, z, y)),
        *(
            (
                calibration_test,
                {"method": name},
                "MAPIE",
                partial(getattr(mapie, f"{name}_p_value"), y, z),
            )
            for name in ("kuiper", "kolmogorov_smirnov", "spiegelhalter")
        ),
        (
            calibration_diagnosis,
            {},
            "model-diagnostics, the decomposition alone",
            partial(decompose, y, z, scoring_function=SquaredError()),
        ),
        (
            calibration_diagnosis,
            {},
            "statsmodels, the slope alone",
            lambda: sm.Logit(y, sm.add_constant(logit(z))).fit(disp=0),
        ),
    ]
    for function, options, peer, theirs in peers:
        name = ", ".join([f"`{function.__name__}`", *options.values(), f"{len(z):,}"])
        yield timing.compare(name, peer, partial(function, z, y, **options), theirs)

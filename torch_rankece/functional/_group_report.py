"""This function reports on each group of samples separately."""

from collections.abc import Sequence

from torch import Tensor
from typing_extensions import Unpack

from .._inputs.batch.conversion import Values
from .._inputs.batch.groups import GroupNames
from .._inputs.batch.units import is_robust
from .._inputs.options.docs import with_option_docs
from .._inputs.options.names import GroupName
from .._inputs.options.shared import Options, SharedOptions
from .._measures.binned_ece import Bins
from .._measures.group_report import GroupMeasure


@with_option_docs
def group_report(
    preds: Values,
    target: Values,
    groups: Values,
    *,
    group_names: Sequence[GroupName] | None = None,
    robust: bool = False,
    cluster: Values | None = None,
    sample_weight: Values | None = None,
    n_bins: Bins = 15,
    confidence_level: float = 0.95,
    **options: Unpack[SharedOptions],
) -> dict[str, Tensor]:
    """Compute the main figures for each group, such as a hospital, a language or a subject.

    A model can be calibrated overall and off within every group. Rank the groups by
    `multiscale_ece_low`, since the estimate itself favours small ones. Groups are not clusters: a
    `cluster` only says which rows depend on one another, and gets no figures of its own.

    The method is this package's own, with Holm's (1979) adjustment; see docs/methods/groups.md.

    Args:
        groups: The group of each row: strings, integers, booleans or dates. A date, a timestamp or
            a pandas Period is named by its ISO text, such as "2025-03-01" or "2025-03". Where
            `group_names` are strings or dates, an integer is an index into them.
        group_names: The names of up to 1,000 groups; by default the distinct `groups`, sorted.
        robust: Use `robust_report` in each group, for pixels, tokens and repeated subjects.
        cluster: An id for each row or entry, for those that depend on one another. It implies
            `robust`.
        sample_weight: A weight for each row or entry. Only ratios matter. It implies `robust`.
        n_bins: The bins of `ece`.
        confidence_level: The level of the intervals.
        preds, target, **options: See `torch_rankece.functional`.

    Returns:
        A flat dict. `{key}_group_{name}` is the report's value on that group alone, for
        `multiscale_ece` with its `_low` and `_high`, `bias`, `ece`, `brier`, `pvalue` and `n`. An
        empty group has n = 0 and NaN. `pvalue_adjusted_group_{name}` allows for the number of
        groups by Holm's method, and `group_pvalue` is the least of those. `group_multiscale_ece` is
        the mean error, with the groups weighted by their size or weight.

    Example:
        >>> target = [1] * 80 + [0] * 20 + [1] * 40 + [0] * 60
        >>> report = group_report([0.6] * 200, target, ["north"] * 100 + ["south"] * 100)
        >>> print(f"{report['bias_group_north']:.1f} {report['bias_group_south']:.1f}")
        -0.2 0.2
    """
    shared = Options.of("group_report", options)
    names, groups = GroupNames.read(groups, group_names)
    units = {"cluster": cluster, "sample_weight": sample_weight}
    measure = GroupMeasure(names, is_robust(robust, **units), n_bins, confidence_level)
    return measure.value(measure.samples(shared, preds, target, groups=groups, **units))

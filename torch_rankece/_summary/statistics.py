"""The statistics that the summary asks of a report, beside those of the report's own keys."""

import copy

from .._inputs.options.shared import Options
from .._measures.group_report import GroupMeasure
from .._measures.multiscale_ece import MULTISCALE_KEYS
from .._measures.report import Report
from .._measures.results import Statistics
from .._stats.estimates.direction import Scores, scores
from .._tally.fold_sums import FoldSums
from .._tally.tally import Tally
from .sums import of_sums

_KEYS = (*MULTISCALE_KEYS, "rank_ece_low", "bias", "pvalue", "n")


def with_findings(report: Report, cutoff: float = 0) -> Report:
    """Return a report that also computes all that `findings.py` reads."""
    return type(report)(report.rule, report.level, {*report.keys, *_KEYS}, _statistics, cutoff)


def with_group_findings(measure: GroupMeasure) -> GroupMeasure:
    """Return a measure of groups that also computes all that `findings.py` reads."""
    extended = copy.copy(measure)
    extended.report = with_findings(measure.report)
    return extended


def class_cutoff(options: Options, level: float) -> float:
    """Return the p-value above which the summary names no class.

    Holm's method gets there only after rejecting nine classes in ten. Simulating every class to the
    end would take far longer than the report.
    """
    return (1 - level) * min(10 / options.num_problems, 1)


def _statistics(source: Tally | FoldSums, options: Options) -> Statistics:
    found = dict(zip(Scores._fields, scores(source), strict=True))
    return found | of_sums(source, options)

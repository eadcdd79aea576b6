"""Decide, from the findings and the trials, whether there is an error and what would mend it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from .._inputs.ids import Name
from .._inputs.options import Options
from .findings import MIN_SAMPLES, SLIGHT, Finding, are_close
from .trials import Share, Trial, Trials

WORTHWHILE_GAIN = 0.01  # A fit that gains this share of the log loss is worth making.

# The callback's scaler is "empty" if it holds no fit. Otherwise it is "outside" the model, or the
# predictions are from "before" or "after" it, or that is "unknown".
ScalerState = Literal["empty", "outside", "before", "after", "unknown"]


@dataclass(frozen=True)
class Case:
    """All that is known of a model, of its task and of the data."""

    overall: Finding
    classes: list[Finding]
    groups: list[Finding]
    trials: Trials
    alpha: float
    options: Options
    level: float = 0.95
    class_names: Sequence[Name] | None = None
    weighted: bool = False
    dependent_rows: bool = False  # whether neighbouring rows plainly depend on each other
    entries_per_row: int = 1  # So many were taken to be independent.
    same_label: bool = False
    in_trainer: bool = False
    scaler: ScalerState | None = None

    @property
    def found(self) -> bool:
        """Whether the report's test or a trial shows an error in all the data together."""
        return self.overall.verdict == "error" or self._is_clear(self.trials.shared)

    @property
    def matters(self) -> bool:
        """Whether the error of all the data, or of a class, is more than slight."""
        by_class = any(x.matters for x in self.classes) or any(map(_is_far, self.biased))
        large = not self.overall.is_small or _is_worthwhile(self.trials.shared)
        return by_class or self.overall.matters or (self.found and large)

    @property
    def groups_off(self) -> bool:
        """Whether groups have errors that are more than slight."""
        by_trial = self._is_clear(self.trials.by_group) and _is_worthwhile(self.trials.by_group)
        return by_trial or any(x.matters for x in self.groups)

    @property
    def borderline(self) -> list[Finding]:
        """The groups that their own report marks, but that the summary's stricter level clears."""
        return [x for x in self.groups if x.verdict != "error" and x.pvalue < 1 - self.level]

    @property
    def remedy(self) -> Literal["shared", "by group"] | None:
        """Which fit to advise: one for all the data, one for each group, or neither."""
        if self.groups_off and self._is_clear(self.trials.by_group):
            return "by group"
        shared = self.trials.shared
        helps = _is_worthwhile(shared) or (self._is_clear(shared) and not self.beyond_fits)
        return "shared" if helps and (self.matters or self.groups_off) else None

    @property
    def needs_spline(self) -> bool:
        """Whether a spline gives most of the shared fit's gain, or is worthwhile after the rest."""
        trial = self.trials.shared
        return trial.of_spline > min(trial.gain / 2, WORTHWHILE_GAIN * (1 - trial.gain))

    @property
    def beyond_fits(self) -> bool:
        """Whether it is shown that no fit would mend even half of the squared error.

        Mending an error of the root mean square e gains at least 2e² nats (Pinsker's inequality).
        """
        x, trials = self.overall, self.trials
        least = x.least if x.oscillates else x.low
        is_sure = trials.tried == "all" and x.matters and least >= SLIGHT
        return is_sure and trials.most_gain < (least / 100) ** 2

    @property
    def biased(self) -> list[Share]:
        """The classes that are predicted too often or too seldom, if shifts clearly help."""
        shifts_help = self.trials.shared.accuracy and self._is_clear(self.trials.shared)
        return [x for x in self.trials.shares if shifts_help and abs(x.score) > 1]

    @property
    def may_gain(self) -> bool:
        """Whether a fit shows too much promise for the model to be left as it is."""
        trials = self.trials
        by_shares = trials.shares_pvalue < self.alpha and trials.shares_gain >= WORTHWHILE_GAIN
        return _is_worthwhile(trials.shared) or (by_shares and not self.same_label)

    def _is_clear(self, trial: Trial) -> bool:
        """Return whether a fit's held-out likelihood ratio exceeds 1 / α, as chance seldom does.

        A small gain needs twice the evidence, since an earlier fit leaves that much noise.
        """
        if not self.overall.valid or self.overall.n < MIN_SAMPLES:
            return False
        needed = -math.log(self.alpha) * (1 if _is_worthwhile(trial) else 2)
        return trial.gain > 0 and trial.evidence > needed


def _is_worthwhile(trial: Trial) -> bool:
    return trial.gain >= WORTHWHILE_GAIN


def _is_far(share: Share) -> bool:
    points = 100 * abs(share.predicted - share.seen)
    return points >= SLIGHT or not are_close(share.predicted, share.seen)

"""Decide, from the findings and the trials, whether there is an error and what would mend it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from .._inputs.ids import Name
from .._inputs.options import Options
from .findings import MIN_SAMPLES, SLIGHT, Finding, are_close
from .trials import Share, Trial, Trials

WORTHWHILE_GAIN = 0.01  # A fit that gains this share of the log loss is worth making.

# The callback's scaler is "empty" if it holds no fit. Otherwise it is "outside" the model, or the
# predictions are from "before" or "after" it, or that is "unknown".
ScalerState = Literal["empty", "outside", "before", "after", "unknown"]


class Setting(NamedTuple):
    """What the wording needs to know of the task and the data, beside the findings."""

    options: Options = Options()
    level: float = 0.95
    class_names: Sequence[Name] | None = None
    weighted: bool = False
    dependent_rows: bool = False  # whether neighbouring rows plainly depend on each other
    entries_per_row: int = 1  # So many were taken to be independent.
    same_label: bool = False
    in_trainer: bool = False
    scaler: ScalerState | None = None


@dataclass(frozen=True)
class Case:
    """All that is known of a model. `trials` is None where no fit could be tried."""

    overall: Finding
    classes: list[Finding]
    groups: list[Finding]
    trials: Trials | None
    alpha: float
    setting: Setting = field(default_factory=Setting)

    @property
    def found(self) -> bool:
        """Whether the report's test or a trial shows an error in all the data together."""
        return self.overall.verdict == "error" or self._is_clear(self._shared)

    @property
    def matters(self) -> bool:
        """Whether the error of all the data, or of a class, is more than slight."""
        by_class = any(x.matters for x in self.classes) or any(map(_is_far, self.biased))
        large = not self.overall.is_small or _is_worthwhile(self._shared)
        return by_class or self.overall.matters or (self.found and large)

    @property
    def groups_off(self) -> bool:
        """Whether groups have errors that are more than slight."""
        by_trial = self._is_clear(self._by_group) and _is_worthwhile(self._by_group)
        return by_trial or any(x.matters for x in self.groups)

    @property
    def borderline(self) -> list[Finding]:
        """The groups that their own report marks, but that the summary's stricter level clears."""
        level = self.setting.level
        return [x for x in self.groups if x.verdict != "error" and x.pvalue < 1 - level]

    @property
    def remedy(self) -> Literal["shared", "by group"] | None:
        """Which fit to advise: one for all the data, one for each group, or neither."""
        if self.groups_off and self._is_clear(self._by_group):
            return "by group"
        if (trial := self._shared) is None or not (self.matters or self.groups_off):
            return None
        helps = self._is_clear(trial) and not self.beyond_fits
        return "shared" if helps or _is_worthwhile(trial) else None

    @property
    def needs_spline(self) -> bool:
        """Whether a spline gives most of the shared fit's gain, or is worthwhile after the rest."""
        if (trial := self._shared) is None:
            return False
        return trial.of_spline > min(trial.gain / 2, WORTHWHILE_GAIN * (1 - trial.gain))

    @property
    def all_tried(self) -> bool:
        """Whether all that `fit_calibration` would try was tried, so that it can be ruled out."""
        return self.trials is not None and self.trials.complete

    @property
    def beyond_fits(self) -> bool:
        """Whether it is shown that no fit would mend even half of the squared error.

        Mending an error of the root mean square e gains at least 2e² nats (Pinsker's inequality).
        """
        x, trials = self.overall, self.trials
        least = x.least if x.oscillates else x.low
        if trials is None or not (trials.complete and x.matters and least >= SLIGHT):
            return False
        return trials.most_gain < (least / 100) ** 2

    @property
    def biased(self) -> list[Share]:
        """The classes that are predicted too often or too seldom, if shifts clearly help."""
        trials = self.trials
        if trials is None or not (trials.shared.accuracy and self._is_clear(trials.shared)):
            return []
        return [x for x in trials.shares if abs(x.score) > 1]

    @property
    def may_gain(self) -> bool:
        """Whether a fit shows too much promise for the model to be called fine."""
        if (trials := self.trials) is None:
            return False
        by_shares = trials.shares_pvalue < self.alpha and trials.shares_gain >= WORTHWHILE_GAIN
        return _is_worthwhile(trials.shared) or (by_shares and not self.setting.same_label)

    @property
    def _shared(self) -> Trial | None:
        return self.trials and self.trials.shared

    @property
    def _by_group(self) -> Trial | None:
        return self.trials and self.trials.by_group

    def _is_clear(self, trial: Trial | None) -> bool:
        """Return whether a fit's held-out likelihood ratio exceeds 1 / α, as chance seldom does.

        A small gain needs twice the evidence, since an earlier fit leaves that much noise.
        """
        if trial is None or not self.overall.valid or self.overall.n < MIN_SAMPLES:
            return False
        needed = -math.log(self.alpha) * (1 if _is_worthwhile(trial) else 2)
        return trial.gain > 0 and trial.evidence > needed


def _is_worthwhile(trial: Trial | None) -> bool:
    return trial is not None and trial.gain >= WORTHWHILE_GAIN


def _is_far(share: Share) -> bool:
    points = 100 * abs(share.predicted - share.seen)
    return points >= SLIGHT or not are_close(share.predicted, share.seen)

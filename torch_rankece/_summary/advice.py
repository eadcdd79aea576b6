"""Decide, from the findings and the trials, whether there is an error and what would mend it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from .._inputs.options.names import Name
from .._inputs.options.shared import Options
from .findings import MIN_SAMPLES, WORTHWHILE_GAIN, Finding
from .trials import LEAST_IN_GROUP, Share, Trial, Trials

# The share of α at which a trial shows an error by itself, so that a calibrated model still gets a
# finding in under 7% of data sets. A binary fit errs mostly where the report's own test does too.
_OF_BINARY_TRIAL, _OF_MULTICLASS_TRIAL = 0.4, 0.1
# Once an error is found, the p-values that a worthwhile gain needs, and a smaller one. The first is
# loose since a missed fit costs far more than a needless one.
_LIKELY, _SURE = 0.1, 0.002
# The loose one gives way to this unless the score test agrees. That weighs wrong predictions by how
# sure they were, which helps to tell a model's own error from the noise that an earlier fit left.
_CLEAR, _BY_SCORE = 0.02, 0.05
_NEEDS_SHIFTS = 0.02  # the p-value with which shifts must beat a temperature that helps too
_MOST = 0.5  # of the squared error, which a remedy with a smaller gain must account for
_NEARLY = 0.95  # of the best remedy's gain, with which a simpler one is preferred
# A class is far off if its two shares differ by this factor. Its score must then leave room for the
# noise of an earlier fit on as much data, which doubles the variance.
_FAR, _BEYOND_A_FIT = 1.5, 2**0.5


class Setting(NamedTuple):
    """What the wording needs to know of the task and the data, beside the findings."""

    options: Options = Options()
    level: float = 0.95
    class_names: Sequence[Name] | None = None
    weighted: bool = False
    dependent_rows: bool = False  # whether neighbouring rows plainly depend on one another
    entries_per_row: int = 1  # that were taken to be independent
    shift: float = 0  # of a binary task's trial


@dataclass(frozen=True)
class Case:
    """All that is known of a model. `trials` is None where no remedy could be tried."""

    overall: Finding
    classes: list[Finding]
    groups: list[Finding]
    trials: Trials | None
    alpha: float
    setting: Setting = field(default_factory=Setting)

    @cached_property
    def groups_off(self) -> bool:
        by_trial = any(
            _is_worthwhile(x, self._trial_alpha, self._best_shared) for x in self._better_apart
        )
        return any(x.matters for x in self.groups) or (self.overall.valid and by_trial)

    @cached_property
    def biased(self) -> list[Share]:
        """The classes that are predicted too often or too seldom, if shifts are the remedy."""
        if self.trials is None or self.remedy is None or not self.remedy.class_shifts:
            return []
        return [x for x in self.trials.shares if abs(x.score) > 1]

    @cached_property
    def matters(self) -> bool:
        """Whether there is an error in all the data together that is more than slight."""
        alpha = _LIKELY if self.overall.verdict == "error" else self._trial_alpha
        worthwhile = any(_is_worthwhile(x, alpha) for x in self._shared)
        by_trial = self.overall.valid and (worthwhile or self._far_class)
        return self.overall.matters or any(x.matters for x in self.classes) or by_trial

    @property
    def found(self) -> bool:
        """Whether there is any error in all the data together, by the report's test or a trial."""
        return self.overall.verdict == "error" or self.matters

    @cached_property
    def remedy(self) -> Trial | None:
        """The simplest that gains nearly as much as the best."""
        helpful = [x for x in self._shared if self.matters and self._helps(x)]
        if len(helpful) == 2 and helpful[1].pvalue(helpful[0]) >= _NEEDS_SHIFTS:
            helpful.pop()
        helpful += [
            x for x in self._better_apart if self.groups_off or (self.matters and self._helps(x))
        ]
        most = max((x.net_share for x in helpful), default=0)
        if self._far_class:
            helpful = [x for x in helpful if x.class_shifts] or helpful
        return next((x for x in helpful if x.net_share >= _NEARLY * most), None)

    @property
    def may_gain(self) -> bool:
        """Whether a fit shows too much promise for the model to be called fine."""
        return any(x.share >= WORTHWHILE_GAIN and x.pvalue() < self.alpha for x in self._tried)

    @cached_property
    def _tried(self) -> list[Trial]:
        return self.trials.tried if self.trials else []

    @cached_property
    def _trial_alpha(self) -> float:
        if self.trials is None or self.overall.n < MIN_SAMPLES:  # which the likelihood ratio needs
            return 0
        return self.alpha * (_OF_MULTICLASS_TRIAL if self.trials.shares else _OF_BINARY_TRIAL)

    @cached_property
    def _shared(self) -> list[Trial]:
        return [x for x in self._tried if not x.by_group]

    @cached_property
    def _best_shared(self) -> Trial | None:
        gaining = (x for x in self._shared if x.net_share > 0)
        return max(gaining, key=lambda x: x.net_share, default=None)

    @cached_property
    def _better_apart(self) -> list[Trial]:
        """The fits for each group that clearly beat one fit for all."""
        # A fit to a group of a few images or patients gains by their noise, which no test can tell.
        too_few_units = any(x.n >= LEAST_IN_GROUP and not x.valid for x in self.groups)
        if too_few_units and not any(x.matters for x in self.groups):
            return []
        best, apart = self._best_shared, (x for x in self._tried if x.by_group)
        return [x for x in apart if _lead(x, best) > 0 and x.pvalue(best) < _SURE]

    @cached_property
    def _far_class(self) -> bool:
        """A rare class can be far off and yet add little to the loss."""
        if self.trials is None or len(self._shared) < 2:
            return False
        temperature, shifts = self._shared
        far = any(
            abs(x.score) > _BEYOND_A_FIT
            and max(x.predicted, x.seen) > _FAR * min(x.predicted, x.seen)
            for x in self.trials.shares
        )
        better = shifts.net_share > max(temperature.net_share, 0)
        return far and better and shifts.pvalue(temperature) < self._trial_alpha

    def _helps(self, trial: Trial) -> bool:
        needed = _LIKELY if trial.passes_score_test(_BY_SCORE) else _CLEAR
        if _is_worthwhile(trial, needed) or (trial.class_shifts and self._far_class):
            return True
        error = (max(self.overall.size, self.overall.fine) / 100) ** 2
        return trial.pvalue() < _SURE and trial.net_share > 0 and trial.moved >= _MOST * error


def _lead(trial: Trial, simpler: Trial | None) -> float:
    return trial.net_share - (simpler.net_share if simpler else 0)


def _is_worthwhile(trial: Trial, alpha: float, simpler: Trial | None = None) -> bool:
    return _lead(trial, simpler) >= WORTHWHILE_GAIN and trial.pvalue(simpler) < alpha

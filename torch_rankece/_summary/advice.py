"""Decide, from the findings and the trials, whether there is an error and what would mend it."""

from dataclasses import dataclass
from functools import cached_property

from .findings import WORTHWHILE_GAIN, Finding
from .trials import Share, Trial, Trials

# The p-value at which a trial shows an error by itself. With two trials and the report's own test,
# a calibrated model still gets a finding in under 7% of data sets.
_SHOWS_ERROR = 0.005
# Once an error is found, the p-values that a worthwhile gain needs, and a smaller one.
_LIKELY, _SURE = 0.1, 0.002
_NEEDS_SHIFTS = 0.02  # and that with which shifts must beat a temperature that helps too
_MOST = 0.5  # of the squared error, which a remedy with a smaller gain must account for
_NEARLY = 0.95  # of the best remedy's gain, with which a simpler one is preferred
# A class is far off if its two shares differ by this factor. Its score must then leave room for the
# noise of an earlier fit on as much data, which doubles the variance.
_FAR, _BEYOND_A_FIT = 1.5, 2**0.5


@dataclass(frozen=True)
class Case:
    """All that is known of a model. `trials` is None where no remedy could be tried."""

    overall: Finding
    classes: list[Finding]
    groups: list[Finding]
    trials: Trials | None

    @cached_property
    def groups_off(self) -> bool:
        return any(x.matters for x in self.groups)

    @cached_property
    def biased(self) -> list[Share]:
        """The classes that are predicted too often or too seldom, if shifts are the remedy."""
        if self.trials is None or self.remedy is None or not self.remedy.class_shifts:
            return []
        return [x for x in self.trials.shares if abs(x.score) > 1]

    @cached_property
    def matters(self) -> bool:
        """Whether there is an error in all the data together that is more than slight."""
        found = self.overall.verdict == "error"
        worthwhile = any(
            _is_worthwhile(x, _LIKELY if found else _SHOWS_ERROR) for x in self._shared
        )
        multiclass = self.trials is not None and bool(self.trials.shares)
        # A binary fit looks at what the report's test does, so it finds no error of its own.
        by_trial = self.overall.valid and (found or multiclass) and (worthwhile or self._far_class)
        return self.overall.matters or any(x.matters for x in self.classes) or by_trial

    @cached_property
    def remedy(self) -> Trial | None:
        """The simplest that gains nearly as much as the best."""
        helpful = [x for x in self._shared if self.matters and self._helps(x)]
        if len(helpful) == 2 and helpful[1].pvalue(helpful[0]) >= _NEEDS_SHIFTS:
            helpful.pop()
        if self.groups_off and self.trials is not None:
            best = max(helpful, key=lambda x: x.net_share, default=None)
            apart = (x for x in self.trials.tried if x.by_group and x.pvalue(best) < _SURE)
            helpful += [x for x in apart if x.net_share > (best.net_share if best else 0)]
        most = max((x.net_share for x in helpful), default=0)
        if self._far_class:
            helpful = [x for x in helpful if x.class_shifts] or helpful
        return next((x for x in helpful if x.net_share >= _NEARLY * most), None)

    @cached_property
    def _shared(self) -> list[Trial]:
        return [x for x in self.trials.tried if not x.by_group] if self.trials else []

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
        return far and better and shifts.pvalue(temperature) < _SHOWS_ERROR

    def _helps(self, trial: Trial) -> bool:
        if _is_worthwhile(trial, _LIKELY) or (trial.class_shifts and self._far_class):
            return True
        error = (max(self.overall.size, self.overall.fine) / 100) ** 2
        return trial.pvalue() < _SURE and trial.net_share > 0 and trial.moved >= _MOST * error


def _is_worthwhile(trial: Trial, alpha: float) -> bool:
    return trial.net_share >= WORTHWHILE_GAIN and trial.pvalue() < alpha

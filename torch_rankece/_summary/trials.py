"""Try each of our remedies on the data, so that only one that helps is advised."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from scipy.special import chdtrc
from torch import Tensor

from .._inputs.options.shared import Options
from .._measures.evaluation import Evaluation
from .._measures.group_report import GroupEvaluation
from .._measures.temperature import MAX_LOGITS
from .._state.stores.logit_sample import LogitSampleStore

LEAST_IN_GROUP = 100  # samples, below which a fit of a group's own is mostly noise
_PLENTY, _PLENTY_A_CLASS = 2**22, 50  # logits or rows, beyond which more change no advice
# The callback's sample, in words of four bytes. While it is thinned, it is there 2¼ times over.
_CALLBACK_WORDS, _CALLBACK_CLASSES = 3 * 2**18, 100
_CALLBACK_ROWS = 2**15  # since a trial holds some 150 bytes for each row besides


@dataclass(frozen=True)
class Trial:
    """One remedy's result on the data that it was fitted to. Losses are means over the entries."""

    class_shifts: bool
    by_group: bool
    n: float
    loss: float  # before
    gain: float
    parameters: int
    inflation: float  # of the gain's variance, by dependence and weights
    moved: float  # the mean square of what it does to the probabilities that the report scores
    accuracy: tuple[float, float] | None = None  # before and after
    understated: bool = False  # whether it would gain more than could be worked out
    impossible: bool = False  # whether the losses leave out labels that had the probability 0
    score: float | None = None  # Rao's statistic, of one binary or multilabel fit for all

    @property
    def share(self) -> float:
        return self.gain / self.loss if self.loss else 0

    @property
    def net_share(self) -> float:
        """What it should gain on other data: one n-th less for each parameter (Akaike)."""
        cost = self.parameters * self.inflation / self.n
        return (self.gain - cost) / self.loss if self.loss else 0

    def pvalue(self, simpler: "Trial | None" = None) -> float:
        """Of the likelihood ratio against a simpler remedy, or against none."""
        gain = self.gain - (simpler.gain if simpler else 0)
        parameters = self.parameters - (simpler.parameters if simpler else 0)
        return float(chdtrc(max(parameters, 1), max(2 * self.n * gain / self.inflation, 0)))

    def passes_score_test(self, alpha: float) -> bool:
        """True if it has no score."""
        return self.score is None or chdtrc(self.parameters, self.score / self.inflation) < alpha


class Share(NamedTuple):
    """Of one class."""

    column: int
    predicted: float
    seen: float
    score: float  # of the difference; chance takes some class beyond ±1 one time in twenty


class Trials(NamedTuple):
    tried: list[Trial]  # the simplest first
    shares: list[Share]  # for a multiclass task, the furthest off first


def logit_store(options: Options, small: bool = False) -> LogitSampleStore | None:
    """For the logits that a multiclass trial needs. The callback's must be `small`."""
    classes = options.columns
    if options.task != "multiclass" or (small and classes > _CALLBACK_CLASSES):
        return None
    rows = min(max(_PLENTY // classes, _PLENTY_A_CLASS * classes), MAX_LOGITS // classes)
    store = LogitSampleStore(1, classes, max(rows, 2), tagged=True)
    return (
        replace(store, limit=min(_CALLBACK_WORDS // store.width, _CALLBACK_ROWS))
        if small
        else store
    )


def of_binary(evaluation: Evaluation, by_group: GroupEvaluation | None) -> Trials:
    """Binary and multilabel fits were tried along with the statistics."""
    x = {key: value.nan_to_num(0) for key, value in evaluation.results.values.items()}
    n = x["n"].sum().clamp(min=1)

    def mean(values: Tensor) -> float:
        return float((values * x["n"]).sum() / n)

    shared = Trial(
        class_shifts=False,
        by_group=False,
        n=float(n),
        loss=mean(x["log_loss"]),
        gain=mean(x["gain"]),
        parameters=2 * int((x["gain"] > 0).sum()),  # the other labels keep the identity
        inflation=max(mean(x["gain_inflation"]), 1),
        moved=mean(x["moved"]),
        understated=bool(x["understated"].any()),
        impossible=bool(x["impossible"].any()),
        score=float(x["score"].where(x["gain"] > 0, 0).sum()),
    )
    if by_group is None:
        return Trials([shared], [])
    own = {key: value.nan_to_num(0) for key, value in by_group.results.values.items()}
    weight = own["n"] if by_group.weights is None else by_group.weights[:, None] * (own["n"] > 0)
    weight, large = weight / weight.sum(), own["n"] >= LEAST_IN_GROUP
    apart = replace(
        shared,
        by_group=True,
        gain=float((weight * own["gain"].where(large, x["gain"])).sum()),
        parameters=2 * int(large.sum()) + (0 if large.all() else shared.parameters),
        inflation=max(float((weight * own["gain_inflation"]).sum()), 1),
        score=None,
    )
    return Trials([shared, apart], [])

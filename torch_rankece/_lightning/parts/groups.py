"""The part of the callback that logs the figures of each group."""

from typing import Any

from ..._inputs.checks.values import NaNPredictionsError
from ..._measures.group_report import OVERALL_KEYS, PER_GROUP_KEYS, GroupMeasure
from ..._state.stores.base import Store
from ..reading.outputs import StepData, find_entry
from .base import Epoch, Part


class GroupPart(Part):
    def __init__(
        self,
        group_by: str | int,
        measure: GroupMeasure,
        store: Store,
        figures: bool,
    ) -> None:
        if isinstance(group_by, bool) or not isinstance(group_by, str | int):
            raise ValueError(
                "group_by must be a key of the batch, such as 'hospital', or a position in a tuple "
                f"batch, such as 2; got {group_by!r:.200}."
            )
        self._group_by, self._measure, self._store = group_by, measure, store
        self._figures = figures

    def stores(self, stage: str) -> list[Store]:
        return [self._store]

    def complete(self, step: StepData, outputs: Any, batch: Any) -> StepData:
        # To spare a wait, an unknown group on an accelerator is refused when the epoch ends.
        groups = self._find(outputs, batch)
        return step._replace(group=self._measure.groups.indices(groups, validate=False))

    def finish(self, epoch: Epoch) -> None:
        samples = epoch.samples[self._store]
        try:
            found = self._measure.evaluate(samples)
        except NaNPredictionsError:
            epoch.log_groups(epoch.nan(PER_GROUP_KEYS, samples, len(self._measure.groups)))
            epoch.log(epoch.nan(OVERALL_KEYS, samples))
            return
        columns, overall = found.columns()
        epoch.log_groups(columns)
        epoch.log(overall)
        if self._figures and epoch.trainer.is_global_zero:
            from ...plot import _groups

            epoch.log_figure("groups", _groups.draw(found, None, pyplot=False)[0])

    def _find(self, outputs: Any, batch: Any) -> Any:
        key, is_tuple = self._group_by, isinstance(batch, tuple | list)
        if isinstance(key, int) and is_tuple and -len(batch) <= key < len(batch):
            return batch[key]
        for source in (outputs, batch) if isinstance(key, str) else ():
            if (groups := find_entry(source, (str(key),))[1]) is not None:
                return groups
        held = f"a sequence of {len(batch)}" if is_tuple else f"a {type(batch).__name__}"
        held += f" with the keys {list(batch.keys())}" if hasattr(batch, "keys") else ""
        raise ValueError(
            f"group_by={key!r} is neither in what the step returned nor in the batch ({held}). "
            "Give the key of each row's group, or its position if the batch is a tuple."
        )

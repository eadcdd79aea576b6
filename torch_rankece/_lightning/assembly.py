"""Choose the callback's parts from its options."""

from dataclasses import dataclass, replace
from typing import Any

from .._inputs.ids import GroupNames, class_names_of
from .._inputs.options import Options, check_flag
from .._reports.evaluation import ADJUSTED
from .._reports.group_report import OVERALL_KEYS, PER_GROUP_KEYS, GroupMeasure, report_type
from .._scaler.fit_temperature import TemperatureMeasure
from .._scaler.scaler import TemperatureScaler
from .._stats.binned_ece import Bins
from .._summary.findings import with_group_findings
from .logging import Names
from .parts import GroupPart, Part, ReportPart
from .reading.reader import Extract, StepReader
from .scaler_parts import InnerScalerPart, ScalerPart, TemperaturePart, temperature_keys
from .summary_part import SummaryPart


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The callback's options, as the user gave them."""

    options: Options
    resolution: int | None
    n_bins: Bins
    confidence_level: float
    robust: bool
    extract: Extract | None
    output_of: str | None
    figures: bool
    temperature: bool
    class_shifts: bool
    scaler: str | TemperatureScaler | None
    group_by: str | int | None
    group_names: Any
    class_names: Any
    summary: bool

    def __post_init__(self) -> None:
        for name in "robust", "figures", "temperature", "class_shifts", "summary":
            check_flag(name, getattr(self, name))
        if not isinstance(self.scaler, str | TemperatureScaler | None):
            raise ValueError(
                "scaler must be a TemperatureScaler, or the name of the model's own, such as "
                f"'scaler'; got a {type(self.scaler).__name__}."
            )
        if (self.group_by is None) != (self.group_names is None):
            raise ValueError(
                "group_by and group_names go together: the first says where each row's group is, "
                "and the second lists all groups, so that every rank logs the same keys."
            )
        if self.output_of is not None and self.output_of == self.scaler:
            object.__setattr__(self, "options", replace(self.options, from_logits=True))

    @property
    def reads_scaler(self) -> bool:
        """Whether the predictions are the scaler's output."""
        return (
            isinstance(self.scaler, str)
            and self.extract is None
            and self.output_of in (None, self.scaler)
        )

    @property
    def shifts_classes(self) -> bool:
        return TemperatureMeasure(self.class_shifts).shifts_classes(self.options)

    def names(self, stages: Any, keys: Any, name_format: str, prog_bar: Any) -> Names:
        offered = report_type(self.robust).offered
        if self.options.unaveraged or self.group_by is not None:
            offered += (ADJUSTED,)
        if self.temperature or self.class_shifts or self.scaler is not None:
            offered += temperature_keys(self.options, self.shifts_classes)
        if self.group_by is not None:
            offered += OVERALL_KEYS
        classes = class_names_of(self.options, self.class_names)
        groups = () if self.group_names is None else GroupNames.of(self.group_names).names
        classes = classes if self.options.average is None else None
        return Names(stages, keys, name_format, offered, prog_bar, classes, groups)

    def reader(self) -> StepReader:
        if self.reads_scaler:
            options = replace(self.options, from_logits=True)
            return StepReader(options, None, str(self.scaler), "scaler", self.group_by)
        return StepReader(self.options, self.extract, self.output_of, group_by=self.group_by)

    def parts(self, names: Names) -> list[Part]:
        """Return the parts whose results the options and the chosen keys ask for."""
        options, classes = self.options, class_names_of(self.options, self.class_names)
        keys = set(names.keys)
        kind, level = report_type(self.robust), self.confidence_level
        report = kind(self.n_bins, level, {*keys, *kind.offered} if self.figures else keys)
        store = report.store(options, self.resolution)
        parts: list[Part] = []
        if report.keys:
            parts.append(ReportPart(report, store, self.figures, classes))
        parts += self._temperature_parts(names)
        if self.group_by is not None:
            groups = GroupNames.of(self.group_names)
            measure = GroupMeasure(groups, self.robust, self.n_bins, level, keys)
            measure = with_group_findings(measure) if self.figures else measure
            store = measure.store(options, self.resolution)
            if self.figures or self.summary or keys & {*PER_GROUP_KEYS, *OVERALL_KEYS}:
                parts.append(GroupPart(self.group_by, measure, store, self.figures))
        if self.summary:
            if names.stages == ("train",):
                raise ValueError("summary=True needs 'val' or 'test' among stages.")
            scaler = next((part for part in parts if isinstance(part, ScalerPart)), None)
            parts.append(SummaryPart(options, classes, scaler, store, level))
        return parts

    def _temperature_parts(self, names: Names) -> list[Part]:
        logged = bool(set(temperature_keys(self.options, self.shifts_classes)) & set(names.keys))
        given = self.options, self.shifts_classes
        if self.scaler is None:
            return [TemperaturePart(*given, True, None)] if logged else []
        if "val" not in names.stages:
            raise ValueError(
                "The scaler is fitted during validation, so stages must include 'val'."
            )
        scaler = ScalerPart(self.scaler, *given)
        if isinstance(self.scaler, str):
            scaler = InnerScalerPart(self.scaler, *given, self.reads_scaler)
        return [TemperaturePart(*given, logged, scaler), scaler]

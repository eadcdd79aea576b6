"""What the callback logs, and under which names."""

import string
from collections.abc import Iterator, Sequence
from typing import Any, Literal, get_args

from torch import Tensor

from .._inputs.arguments import check_choice, check_flag

Stage = Literal["train", "val", "test"]


class Names:
    def __init__(
        self,
        stages: Sequence[Stage],
        keys: Sequence[str] | None,
        pattern: str,
        offered: tuple[str, ...],
        prog_bar: bool,
    ) -> None:
        self.stages = _selection("stages", stages, get_args(Stage))
        self._keys = _selection("keys", offered if keys is None else keys, offered)
        _check_name_format(pattern, needs_stage=len(self.stages) > 1)
        check_flag("prog_bar", prog_bar)
        self._pattern, self.prog_bar = pattern, prog_bar

    def __repr__(self) -> str:
        return repr((self._pattern, self.stages, self._keys))

    def name(self, stage: str, key: str, loader: int | None) -> str:
        """`loader` is None if there is only one."""
        suffix = "" if loader is None else f"/dataloader_idx_{loader}"
        return self._pattern.format(stage=stage, key=key) + suffix

    def shared_with(self, other: "Names") -> list[str]:
        """The names that both would log."""
        mine, theirs = (
            {x.name(stage, key, None) for stage in x.stages for key in x._keys}
            for x in (self, other)
        )
        return sorted(mine & theirs)

    def scalars(self, report: dict[str, Tensor]) -> Iterator[tuple[str, Tensor]]:
        """The chosen keys, with one key for each class where there is a value for each."""
        for key in self._keys:
            if report[key].ndim == 0:
                yield key, report[key]
            else:
                yield from ((f"{key}_class_{i}", x) for i, x in enumerate(report[key]))


def _selection(name: str, chosen: Any, choices: tuple[str, ...]) -> tuple[str, ...]:
    chosen = [chosen] if isinstance(chosen, str) else chosen
    if not isinstance(chosen, Sequence) or not chosen:
        raise ValueError(f"{name} must list one or more of {choices}; got {chosen!r}.")
    for item in chosen:
        check_choice(f"Each of {name}", item, choices)
    return tuple(dict.fromkeys(chosen))


def _check_name_format(name_format: str, needs_stage: bool) -> None:
    try:
        fields = {part[1:] for part in string.Formatter().parse(name_format) if part[1] is not None}
    except (TypeError, ValueError):
        fields = set()
    key, stage = ("key", "", None), ("stage", "", None)
    if fields != {key, stage} and (needs_stage or fields != {key}):
        raise ValueError(
            "name_format must hold {key}, also {stage} if there are several stages, and no other "
            f"field, as in '{{stage}}/{{key}}'; got {name_format!r}."
        )

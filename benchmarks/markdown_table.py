"""Print results in the form in which the docs hold them."""

from collections.abc import Iterable, Sequence

Table = tuple[str, Sequence[str], Iterable[Sequence[str]]]  # title, header and rows


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Each row is printed as soon as it is known."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)

"""Read labelled reviews from the Hugging Face hub or from a CSV or TSV file."""

import codecs
import contextlib
import csv
import io
from collections import Counter
from pathlib import Path
from typing import NamedTuple

# The repository, the splits that the paper samples from, and the columns that make up a review.
CORPORA = {
    "amazon": ("fancyzhx/amazon_polarity", "test", ("title", "content")),
    "yelp": ("fancyzhx/yelp_polarity", "train+test", ("text",)),
}
LABELS = {"0": 0, "1": 1, "negative": 0, "positive": 1, "false": 0, "true": 1}
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

Rows = list[tuple[int, list[str]]]  # with their line numbers


class Reviews(NamedTuple):
    texts: list[str]
    labels: list[int]


def from_hub(
    repository: str, split: str, columns: tuple[str, ...], most: int, seed: int
) -> Reviews:
    from datasets import load_dataset

    data = load_dataset(repository, split=split).shuffle(seed=seed)[:most]
    texts = [" ".join(parts) for parts in zip(*(data[name] for name in columns), strict=True)]
    return Reviews(texts, data["label"])


def from_file(
    path: Path,
    label_column: str = "label",
    text_column: str = "text",
    encoding: str | None = None,
    labels: dict[str, int] = LABELS,
) -> Reviews:
    """Read the named columns or, if there is no header, a label followed by the text."""
    rows = _split(_decode(path.read_bytes(), encoding))
    names = [label_column.casefold(), text_column.casefold()]
    label_at, text_at, width = 0, slice(1, None), len(rows[0][1])
    for index, (_, cells) in enumerate(rows[:20]):  # a title may stand above the header
        header = [cell.strip().casefold() for cell in cells]
        if set(names) <= set(header):
            label_at, start = map(header.index, names)
            text_at, width, rows = slice(start, start + 1), len(header), rows[index + 1 :]
            break

    reviews = Reviews([], [])
    for line, cells in rows:
        if len(cells) > width and any(cell.strip() for cell in cells[width:]):
            raise ValueError(
                f"Line {line} has {len(cells)} fields, not {width}. Quote any text that holds the "
                "separator."
            )
        label = cells[label_at].strip() if label_at < len(cells) else ""
        key = label.casefold()
        if key not in labels:
            with contextlib.suppress(ValueError):
                key = f"{float(label):.12g}"  # spreadsheets write 1 as 1.0 or 1E+00
        if key not in labels:
            raise ValueError(
                f"Line {line} has the label {label[:40]!r}, not one of {list(labels)}. Use "
                "--labels for other labels, or --label-column and --text-column for another header."
            )
        text = " ".join(" ".join(cells[text_at]).split())
        if not text:
            raise ValueError(f"Line {line} has no text. Fill it in or remove the line.")
        reviews.texts.append(text)
        reviews.labels.append(labels[key])
    return reviews


def _decode(raw: bytes, encoding: str | None) -> str:
    marked = next((name for bom, name in _BOMS.items() if raw.startswith(bom)), "utf-8")
    encoding = encoding or marked
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Line {line} is not {encoding}. Pass --encoding, such as cp1252."
        ) from None
    if "\0" in text:
        raise ValueError(f"The file is not {encoding} text. Pass --encoding, such as utf-16-le.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _split(text: str) -> Rows:
    # Reviews are full of commas, but the separator is the first such sign on most lines.
    firsts = (next((c for c in line if c in "\t,;|"), "") for line in text.splitlines()[:200])
    common = Counter(filter(None, firsts)).most_common(1)
    if not common:
        raise ValueError("Found no lines with a label and a text, split by a tab, comma or ';'.")
    separator = "\t" if text[:10_000].count("\t") > text[:10_000].count("\n") / 2 else common[0][0]
    csv.field_size_limit(2**30)

    def parse(quoting: int) -> Rows:
        stream = io.StringIO(text, newline="")
        reader = csv.reader(
            stream, delimiter=separator, quoting=quoting, strict=True, skipinitialspace=True
        )
        try:
            rows = [(reader.line_num, cells) for cells in reader if "".join(cells).strip()]
        except csv.Error as error:
            raise ValueError(f"Line {reader.line_num} has unbalanced quotes ({error}).") from None
        if not rows:
            raise ValueError("The file has no reviews.")
        return rows

    if separator != "\t":
        return parse(csv.QUOTE_MINIMAL)
    # Spreadsheets quote a TSV's fields and most other programs do not. If reading quotes fails,
    # or swallows a separator, they are part of the text.
    try:
        rows = parse(csv.QUOTE_MINIMAL)
    except ValueError:
        return parse(csv.QUOTE_NONE)
    swallowed = any("\t" in cell for _, cells in rows for cell in cells)
    return parse(csv.QUOTE_NONE) if swallowed else rows

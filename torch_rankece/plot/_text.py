"""Prepare users' names for a figure."""

_LONGEST = 36


def label(name: object) -> str:
    """Return the name on one line, shortened to leave room for the diagram."""
    text = "".join(x if x.isprintable() else repr(x)[1:-1] for x in str(name))
    if len(text) > _LONGEST:  # The end is kept, since similar names often differ only there.
        text = f"{text[: _LONGEST - 13]}…{text[-12:]}"
    return text if text.strip() else repr(text)

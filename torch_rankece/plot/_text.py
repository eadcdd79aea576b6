"""Users' names in a figure."""

_LONGEST = 36


def label(name: object) -> str:
    """On one line, and short enough to leave room for the diagram. Draw it without math text."""
    text = "".join(x if x.isprintable() else repr(x)[1:-1] for x in str(name))
    if len(text) > _LONGEST:  # names that share a beginning often differ at the end
        text = f"{text[: _LONGEST - 13]}…{text[-12:]}"
    return text if text.strip() else repr(text)

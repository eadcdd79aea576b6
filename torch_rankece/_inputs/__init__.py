"""Check and convert what users pass: the options, and each batch's shapes and values."""

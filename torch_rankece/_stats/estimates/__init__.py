"""How large the error is."""

"""The options, their checks and their documentation."""

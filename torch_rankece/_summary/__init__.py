"""From an evaluation to findings, advice and words."""

"""Turn an evaluation into findings, advice and words."""

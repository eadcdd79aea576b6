"""Notice labels that do not belong to the predictions."""

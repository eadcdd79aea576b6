"""Find the predictions and labels of a step."""

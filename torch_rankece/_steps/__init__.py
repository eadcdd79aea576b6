"""Find the predictions and labels in a model's output and batch, without Lightning."""

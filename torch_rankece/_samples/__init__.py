"""From (preds, target) to the tally: options, checks, stores."""

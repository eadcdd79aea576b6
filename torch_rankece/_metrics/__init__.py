"""The `torchmetrics.Metric` classes, which accumulate the statistics batch by batch."""

"""The torchmetrics classes."""

"""Lay a batch out, without reading its predictions."""

"""Choosing the targets of a new adapter, and checking it before the model is touched."""

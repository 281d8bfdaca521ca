"""Merging, strength, fusion, and several adapters within one batch."""

"""Rotations that make a linear layer easier to quantise."""

"""Chains of any number of factors: their description, flat blocks, and fitting."""

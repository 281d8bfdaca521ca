"""Chains of any number of factors: their description and product, flat blocks, and fitting."""

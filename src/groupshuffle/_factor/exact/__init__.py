"""Exact factorisations into orthogonal or unitary blocks."""

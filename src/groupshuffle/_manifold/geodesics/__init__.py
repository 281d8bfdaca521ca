"""Shortest paths: the exponential map, and the logarithm with its choice of factors."""

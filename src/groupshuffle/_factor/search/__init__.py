"""Fitting orthogonal blocks to a target, as pure functions. Start at `approximation`."""

"""Find the outer permutations under which a matrix is nearest to P_out · B2 · P · B1 · P_in."""

from groupshuffle._factor.permutations.finding import (
    Found,
    Sides,
    find_permutations,
    split_requests,
)

__all__ = ["Found", "Sides", "find_permutations", "split_requests"]

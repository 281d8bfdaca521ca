"""GS matrices with unconstrained blocks: their algebra, their files, and the projection."""

from groupshuffle._factor.matrix.gs_matrix import GSMatrix

__all__ = ["GSMatrix"]

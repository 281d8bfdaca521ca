"""Factorisations: general GS matrices, and ways to get one from a dense matrix."""

from groupshuffle._factor import moved
from groupshuffle._factor.exact.cosine_sine import cs_decompose
from groupshuffle._factor.exact.orthogonal_blocks import orthogonalize
from groupshuffle._factor.exact.triangular import modified_qr, modified_rq
from groupshuffle._factor.matrix import GSMatrix

__all__ = ["GSMatrix", "cs_decompose", "modified_qr", "modified_rq", "orthogonalize"]

moved.register()

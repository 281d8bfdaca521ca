"""Optimisers that keep GS blocks on their manifold, and train all else as torch does."""

from groupshuffle.optim._adam import RiemannianAdam
from groupshuffle.optim._clipping import clip_grad_norm_
from groupshuffle.optim._finetuning import default_lr, for_finetuning
from groupshuffle.optim._muon import RiemannianMuon
from groupshuffle.optim._sgd import RiemannianSGD

__all__ = [
    "RiemannianAdam",
    "RiemannianMuon",
    "RiemannianSGD",
    "clip_grad_norm_",
    "default_lr",
    "for_finetuning",
]

"""Group-and-Shuffle orthogonal matrices for PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from groupshuffle import optim
    from groupshuffle._factor import GSMatrix, cs_decompose, modified_qr, modified_rq, orthogonalize
    from groupshuffle._kernels.native import backend
    from groupshuffle._layout import perfect_shuffle
    from groupshuffle._manifold.manifold import GSManifold
    from groupshuffle._modules.deep import GSDeepOrthogonal, factors_for_dense
    from groupshuffle._modules.invertible import GSInvertible
    from groupshuffle._modules.linear import GSLinear
    from groupshuffle._modules.nearest import nearest
    from groupshuffle._modules.orthogonal import GSOrthogonal
    from groupshuffle._modules.parametrized import orthogonal
    from groupshuffle._modules.quantization.learning import learn_rotation
    from groupshuffle._modules.semi_orthogonal import GSSemiOrthogonal

__version__ = "0.1.0"

__all__ = [
    "GSDeepOrthogonal",
    "GSInvertible",
    "GSLinear",
    "GSManifold",
    "GSMatrix",
    "GSOrthogonal",
    "GSSemiOrthogonal",
    "backend",
    "cs_decompose",
    "factors_for_dense",
    "learn_rotation",
    "modified_qr",
    "modified_rq",
    "nearest",
    "optim",
    "orthogonal",
    "orthogonalize",
    "perfect_shuffle",
]

# Names load on first use, so that the command line can answer without importing torch.
_HOMES = {
    "GSDeepOrthogonal": "_modules.deep",
    "GSInvertible": "_modules.invertible",
    "GSLinear": "_modules.linear",
    "GSManifold": "_manifold.manifold",
    "GSMatrix": "_factor",
    "GSOrthogonal": "_modules.orthogonal",
    "GSSemiOrthogonal": "_modules.semi_orthogonal",
    "backend": "_kernels.native",
    "cs_decompose": "_factor",
    "factors_for_dense": "_modules.deep",
    "learn_rotation": "_modules.quantization.learning",
    "modified_qr": "_factor",
    "modified_rq": "_factor",
    "nearest": "_modules.nearest",
    "orthogonal": "_modules.parametrized",
    "orthogonalize": "_factor",
    "perfect_shuffle": "_layout",
}


def __getattr__(name: str) -> Any:
    if name == "optim":
        return import_module("groupshuffle.optim")
    if name not in _HOMES:
        raise AttributeError(f"module 'groupshuffle' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"groupshuffle.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

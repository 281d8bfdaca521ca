"""A GS constraint on the weight of an existing module, as one of torch's parametrizations."""

from __future__ import annotations

import math
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from groupshuffle import _torch_private as torch_private
from groupshuffle._kernels.native import PLAIN_TYPES
from groupshuffle._layout import BlockSize, positive_int
from groupshuffle._manifold.groups import check_choice
from groupshuffle._modules.parametrized.constraint import GSConstraint
from groupshuffle._modules.parametrized.host import extend_class, watch_for_earlier_optimizers
from groupshuffle._modules.semi_orthogonal import GSSemiOrthogonal
from groupshuffle._modules.starts import INITS

ModuleT = TypeVar("ModuleT", bound=nn.Module)


def orthogonal(
    module: ModuleT,
    name: str = "weight",
    *,
    block_size: BlockSize | None = None,
    chunks: int = 1,
    parametrization: str = "cayley",
    init: str = "nearest",
) -> ModuleT:
    """Give a module's weight the orthonormal rows or columns of a GS matrix, in place.

    The weight becomes that of a `GSSemiOrthogonal`, through `torch.nn.utils.parametrize`. Build
    the optimiser afterwards, as the blocks replace the old parameter. An `nn.Linear` then
    multiplies by the blocks; any other module forms its weight whenever it reads it.

    A convolution's weight counts as one matrix for each group, with all axes but the first
    flattened. Any other tensor with more than two axes is a batch of matrices.

    `module.parametrizations[name][0].relative_error` tells how far the start is from the old
    weight. Assigning to the weight fits it again, and warns unless it can keep the value.

    torch and geotorch constrain each spatial kernel instead, and in neither way is the convolution
    orthogonal as an operator. Groups, batches and chunks run one after another, so hundreds of
    them, as in a depthwise convolution, are slow. An `nn.Linear` forms its weight too if a subclass
    has its own `forward` or another parametrization follows. Run an RNN under
    `parametrize.cached()`, as it reads each weight several times in a pass.

    The fit takes up to 12 sweeps of block-wise polar steps, and recovers a GS weight to rounding
    error; for any other square one, `nearest` searches harder. `relative_error` is ‖W − W_old‖ /
    ‖W_old‖ in the Frobenius norm. An assigned value counts as kept to 1e-4, or to its dtype's
    precision.

    - Writing in place, as `nn.init` does, has no effect, and torch refuses `torch.save(module)`, as
      with any parametrization. `copy.deepcopy` gives an independent module.
    - An optimiser that was built before the constraint warns at its next step.
    - A weight that is tied to another module's is untied, and the other keeps the old parameter.
    - The state dict holds the blocks, so load it after this call. Load a dense weight before it.
    - `remove_parametrizations` leaves the dense weight in a new parameter, or in a buffer if it is
      frozen or gradients are off. `leave_parametrized=False` is refused.
    - After `half()` or `bfloat16()` the blocks stay in single precision. Under autocast, the GS
      product keeps the dtype of its input.
    - On the meta device nothing is fitted. Load a state, or call `reset_parameters()` on each
      submodule after `to_empty`.
    - A weight that is already parametrized, pruned, lazy or sharded is refused, and the module
      stays unchanged.

    Args:
        module: The module that owns the weight. It is returned.
        name: That of a parameter or buffer.
        block_size: As for `GSSemiOrthogonal`. The default gives a dense weight.
        chunks: Cuts the rows of each matrix into this many equal parts, each with a constraint
            of its own: 4 for the gates of an LSTM, 3 for a GRU or a fused attention projection.
        parametrization: "cayley" for any optimiser, or "riemannian" for those of
            `groupshuffle.optim` alone.
        init: "nearest" fits the old weight, and warns if that was orthogonal but cannot be kept.
            "random", "identity" and "hadamard" ignore it.

    Examples:
        >>> linear = orthogonal(nn.Linear(64, 16))
        >>> torch.allclose(linear.weight @ linear.weight.T, torch.eye(16), atol=1e-5)
        True
    """
    check_choice(init, ("nearest", *INITS), "init")
    weight = _free_weight(module, name)
    count, rows, columns = _matrix_shape(module, weight, name, positive_int(chunks, "chunks"))
    options: dict[str, Any] = {
        "block_size": block_size,
        "parametrization": parametrization,
        # A random start has base points, so the keys of the state never depend on the old weight.
        "init": "random" if init == "nearest" else init,
    }
    with torch.inference_mode(False):
        layers = [
            GSSemiOrthogonal(columns, rows, False, weight.device, weight.dtype, **options)
            for _ in range(count)
        ]
        constraint = GSConstraint(layers, weight.shape, name).requires_grad_(weight.requires_grad)
    if not (weight.is_meta or isinstance(weight, torch_private.FakeTensor)):
        constraint.start_from(weight, fit=init == "nearest")
    parametrize.register_parametrization(module, name, constraint, unsafe=True)
    constraint.is_registered = True
    extend_class(module)
    watch_for_earlier_optimizers(weight, constraint)
    return module


def _free_weight(module: nn.Module, name: str) -> Tensor:
    if not isinstance(module, nn.Module):
        raise TypeError(f"module must be the weight's nn.Module, got {type(module).__name__}")
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, got {name!r}; block_size is a keyword")
    if parametrize.is_parametrized(module, name):
        raise ValueError(
            f"{name} is already parametrized; first call "
            f"torch.nn.utils.parametrize.remove_parametrizations(module, {name!r})"
        )
    own = {k: t for k, t in (module._parameters | module._buffers).items() if t is not None}
    if name not in own:
        raise ValueError(
            f"{type(module).__name__} has no parameter or buffer {name!r} of its own, only "
            f"{list(own)}. Pass the submodule that owns it, and remove any pruning or weight norm"
        )
    weight = own[name]
    if nn.parameter.is_lazy(weight):
        raise ValueError(f"{name} has no shape yet; call the lazy module once first")
    if type(weight) not in (*PLAIN_TYPES, torch_private.FakeTensor):
        raise TypeError(
            f"{name} is a {type(weight).__name__}; constrain a plain one, before sharding"
        )
    if not (weight.is_floating_point() or weight.is_complex()):
        raise TypeError(f"{name} must be floating-point or complex, got {weight.dtype}")
    return weight


def _matrix_shape(module: nn.Module, weight: Tensor, name: str, chunks: int) -> tuple[int, ...]:
    """How many matrices the weight holds, one after another, and their rows and columns."""
    if weight.ndim < 2 or weight.numel() == 0:
        raise ValueError(
            f"{name} must be a non-empty matrix or a batch of them, got shape {tuple(weight.shape)}"
        )
    if isinstance(module, torch_private.Convolution) and name == "weight":
        count, rows = module.groups, len(weight) // module.groups
    else:
        count, rows = math.prod(weight.shape[:-2]), weight.shape[-2]
    if rows % chunks:
        raise ValueError(f"chunks={chunks} does not divide the {rows} rows of {name}")
    return count * chunks, rows // chunks, weight.numel() // (count * rows)

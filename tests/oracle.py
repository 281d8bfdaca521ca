"""Slow, dense, double-precision versions of the geometry, sharing no code with the library."""

import itertools
from dataclasses import dataclass, field

import torch

import groupshuffle as gs


def permutation_matrix(sigma, dtype):
    matrix = torch.zeros(len(sigma), len(sigma), dtype=dtype)
    for source, target in enumerate(sigma):
        matrix[target, source] = 1
    return matrix


def algebra_basis(size, group):
    """An orthonormal basis of the Lie algebra of one block."""
    dtype = torch.complex128 if "U" in group else torch.float64
    basis = []
    for i, j in itertools.combinations(range(size), 2):
        for value in (1, 1j) if "U" in group else (1,):
            element = torch.zeros(size, size, dtype=dtype)
            element[i, j] = value
            basis.append(element - element.mH)
    if group == "U":
        basis += [1j * torch.diag(row) for row in torch.eye(size, dtype=dtype)]
    if group == "SU":
        for k in range(1, size):
            diagonal = [1] * k + [-k] + [0] * (size - k - 1)
            basis.append(1j * torch.diag(torch.tensor(diagonal, dtype=dtype)))
    return [element / element.norm() for element in basis]


def reals(matrix):
    return (torch.view_as_real(matrix.resolve_conj()) if matrix.is_complex() else matrix).flatten()


@dataclass
class Oracle:
    n: int
    block_size: tuple
    group: str = "SO"
    options: dict = field(default_factory=dict)

    def __post_init__(self):
        self.dtype = torch.complex128 if "U" in self.group else torch.float64
        self.sizes = [[b] * (self.n // b) if isinstance(b, int) else b for b in self.block_size]
        places = [(s, r) for r, size in enumerate(self.sizes[0]) for s in range(size)]
        shuffle = [sorted(places).index(place) for place in places]
        self.P = permutation_matrix(self.options.get("permutation", shuffle), self.dtype)
        self.P_in = permutation_matrix(self.options.get("perm_in", range(self.n)), self.dtype)
        out = self.options.get("perm_out")
        self.P_out = self.P.T if out is None else permutation_matrix(out, self.dtype)
        share = self.options.get("share")
        self.ties = []
        for side, sizes in enumerate(self.sizes):
            if isinstance(share, tuple) and share[side] is not None:
                self.ties.append(share[side])
            elif share in ("both", f"b{side + 1}"):
                self.ties.append([len(set(sizes[: sizes.index(size)])) for size in sizes])
            else:
                self.ties.append(list(range(len(sizes))))
        self.shapes = [
            (max(t) + 1, max(s), max(s)) for t, s in zip(self.ties, self.sizes, strict=True)
        ]

    def placed(self, side):
        """The unique block and the size at each place on a factor's diagonal."""
        return list(zip(self.ties[side], self.sizes[side], strict=True))

    def manifold(self, **more):
        return gs.GSManifold(self.n, self.block_size, group=self.group, **self.options, **more)

    def layer(self, **more):
        """A layer at a random point."""
        more = {"dtype": self.dtype, **self.options, **more}
        layer = gs.GSOrthogonal(self.n, self.block_size, group=self.group, **more)
        layer.set_point(layer.manifold.random(dtype=more["dtype"]))
        return layer

    def factors(self, pair):
        return [
            torch.block_diag(*(blocks[i][:b, :b] for i, b in self.placed(side))).to(self.dtype)
            for side, blocks in enumerate(pair)
        ]

    def dense(self, x):
        B1, B2 = self.factors(x)
        return self.P_out @ B2 @ self.P @ B1 @ self.P_in

    def embed(self, x, v):
        (B1, B2), (O1, C2) = self.factors(x), self.factors(v)
        return self.P_out @ (B2 @ C2 @ self.P @ B1 + B2 @ self.P @ O1 @ B1) @ self.P_in

    def zero(self):
        return [torch.zeros(shape, dtype=self.dtype) for shape in self.shapes]

    def basis(self):
        for side in range(2):
            for block, size in sorted(set(self.placed(side))):
                for element in algebra_basis(size, self.group):
                    v = self.zero()
                    v[side][block, :size, :size] = element
                    yield v

    def combine(self, coefficients):
        total = self.zero()
        for coefficient, v in zip(coefficients, self.basis(), strict=True):
            total = [part + coefficient * more for part, more in zip(total, v, strict=True)]
        return total

    def jacobian(self, x):
        columns = [reals(self.embed(x, v)) for v in self.basis()]
        return torch.stack(columns, 1) if columns else reals(self.dense(x))[:, None][:, :0]

    def projector(self, x):
        inverse = torch.linalg.pinv(self.jacobian(x), atol=1e-9)
        return lambda Z: self.combine(inverse @ reals(Z))

    def project(self, x, Z):
        return self.projector(x)(Z)

    def ambient(self):
        return torch.randn(self.n, self.n, dtype=self.dtype)

    def tangent(self, angle=1.0):
        """A random pair, not of smallest norm, whose blocks turn by at most `angle`."""
        v = self.combine(torch.randn(len(list(self.basis())), dtype=torch.float64))
        widest = max(float(torch.linalg.matrix_norm(part, 2).max()) for part in v)
        return [part * angle / (widest or 1) for part in v]

    def other_factors(self, x):
        """Different factors of the same matrix, by a long walk along the Jacobian's null space."""
        jacobian = self.jacobian(x)
        walk = 3 * torch.randn(jacobian.shape[1], dtype=torch.float64)
        O1, C2 = self.combine(walk - torch.linalg.pinv(jacobian, atol=1e-9) @ jacobian @ walk)
        x = (torch.linalg.matrix_exp(O1) @ x[0], x[1] @ torch.linalg.matrix_exp(C2))
        for _ in range(200):
            signs = [torch.randint(2, shape[:2]).to(self.dtype) * 2 - 1 for shape in self.shapes]
            middle = self.P @ torch.cat([signs[0][i, :b] for i, b in self.placed(0)])
            for block, (i, b) in zip(middle.split(self.sizes[1]), self.placed(1), strict=True):
                signs[1][i, :b] = block
            for side in range(2):
                for i, b in self.placed(side):
                    signs[side][i, b:] = 1
            y = (signs[0][:, :, None] * x[0], x[1] * signs[1][:, None, :])
            allowed = "S" not in self.group or all((s.prod(1) == 1).all() for s in signs)
            if allowed and torch.allclose(self.dense(x), self.dense(y)):
                return y
        return x


def shuffled(n, seed):
    return torch.randperm(n, generator=torch.Generator().manual_seed(seed)).tolist()


def scrambled(n, seed):
    names = ("permutation", "perm_in", "perm_out")
    return {name: shuffled(n, seed + offset) for offset, name in enumerate(names)}


LAYOUTS = {
    "square": (9, (3, 3), {}),
    "disjoint": (12, (2, 3), {}),
    "overlap": (8, (4, 4), {}),
    "uneven-overlap": (12, (4, 4), {}),
    "uneven-disjoint": (12, (3, 3), {}),
    "unit-blocks": (4, (1, 1), {}),
    "unit-first": (6, (1, 3), {}),
    "whole-first": (6, (6, 2), {}),
    "whole-both": (4, (4, 4), {}),
    "scrambled": (12, (4, 3), scrambled(12, 1)),
    "unshuffled": (8, (2, 4), {"permutation": list(range(8))}),
    "share-b1": (12, (3, 4), {"share": "b1"}),
    "kronecker": (12, (3, 4), {"share": "both"}),
    "share-b1-overlap": (12, (4, 4), {"share": "b1"}),
    "share-b2-overlap": (12, (6, 4), {"share": "b2"}),
    "share-both-overlap": (8, (4, 4), {"share": "both"}),
    "share-both-uneven": (12, (4, 6), {"share": "both"}),
    "maps-scrambled": (12, (3, 4), {"share": ([1, 0, 1, 2], [0, 1, 0]), **scrambled(12, 4)}),
    "reordered": (8, (4, 2), {"share": ([1, 0], None), "perm_in": shuffled(8, 7)}),
}
UNEQUAL_LAYOUTS = {
    "prime": (7, ([3, 2, 2], [3, 2, 2]), {}),
    "unequal-disjoint": (7, ([3, 2, 2], [2, 2, 2, 1]), {}),
    "unequal-second": (8, (2, [3, 5]), {}),
    "unequal-scrambled": (9, ([1, 5, 3], [2, 3, 4]), scrambled(9, 2)),
    "unequal-shared": (11, ([4, 4, 3], [3, 2, 3, 3]), {"share": "both"}),
    "unequal-maps": (8, ([2, 3, 3], 4), {"share": ([1, 0, 0], None), **scrambled(8, 3)}),
}
GROUPS = ("SO", "O", "U", "SU")
RETRACTIONS = ("cayley", "exp", "polar", "newton-schulz")


def case(layout, group="SO"):
    n, block_size, options = (LAYOUTS | UNEQUAL_LAYOUTS)[layout]
    return Oracle(n, block_size, group, options)


def random_case(seed, group):
    """A layout drawn at random: any block sizes, permutations and sharing maps."""
    generator = torch.Generator().manual_seed(seed)

    def pick(values):
        return values[int(torch.randint(len(values), (), generator=generator))]

    n = pick([6, 8, 10, 12])
    sizes = tuple(pick([b for b in range(2, 7) if n % b == 0]) for _ in range(2))
    maps = tuple(
        torch.randint(pick([1, 2, 9]), (n // b,), generator=generator)
        .unique(return_inverse=True)[1]
        .tolist()
        for b in sizes
    )
    return Oracle(n, sizes, group, {"share": maps, **pick([{}, scrambled(n, seed)])})


def assert_close(actual, expected, tolerance=1e-9):
    if not isinstance(actual, torch.Tensor):
        actual, expected = tuple(actual), tuple(expected)
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=0)

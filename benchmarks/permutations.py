"""How often perm_in="find" and perm_out="find" recover a matrix shuffled on both sides.

Run it as `python -m benchmarks.permutations`. It prints a Markdown table.
"""

import argparse
import statistics
import time

import torch

import groupshuffle as gs

EXACT = 1e-6
NOISE_MARGIN = 1.2

# The kind of target, n, (b1, b2), and the noise relative to the target's norm.
CASES = [
    *(("orthogonal", b1 * b2, (b1, b2), 0) for b1, b2 in [(8, 8), (4, 16), (16, 16), (32, 8)]),
    *(("orthogonal", b1 * b2, (b1, b2), 0) for b1, b2 in [(16, 32), (32, 32), (16, 64)]),
    ("unitary", 64, (8, 8), 0),
    *(("Gaussian", b1 * b2, (b1, b2), 0) for b1, b2 in [(8, 8), (8, 32), (32, 32)]),
    *(("orthogonal", b * b, (b, b), noise) for noise in (0.01, 0.1) for b in (8, 16, 32)),
    ("Gaussian", 256, (8, 32), 0.1),
    *(("orthogonal", n, (b, b), 0) for n, b in [(256, 32), (256, 8), (96, 12), (96, 8), (36, 3)]),
    ("orthogonal", 16, (2, 2), 0),
    *((kind, b * b, (b, b), 0) for kind in ("DFT", "Hadamard") for b in (8, 16)),
    ("no structure", 1024, (32, 32), 0),
]


def unshuffled(kind, n, sizes):
    if kind in ("orthogonal", "unitary"):
        manifold = gs.GSManifold(n, sizes, "O" if kind == "orthogonal" else "U")
        dtype = torch.float64 if kind == "orthogonal" else torch.complex128
        return manifold.dense(manifold.random(dtype))
    if kind == "Gaussian":
        factors = [torch.randn(n // b, b, b, dtype=torch.float64) for b in sizes]
        return gs.GSMatrix(factors, [gs.perfect_shuffle(sizes[0], n // sizes[0])]).dense()
    if kind == "DFT":
        return torch.fft.fft(torch.eye(n, dtype=torch.float64), norm="ortho")
    if kind == "Hadamard":
        matrix = torch.ones(1, 1, dtype=torch.float64)
        while len(matrix) < n:
            matrix = torch.kron(matrix, matrix.new_tensor([[1, 1], [1, -1]]))
        return matrix / n**0.5
    return torch.randn(n, n, dtype=torch.float64)


def relative_error(kind, target, sizes, **search):
    if kind in ("Gaussian", "no structure"):
        fit = gs.GSMatrix.from_dense(target, [len(target) // b for b in sizes], **search)
        return float((fit.dense() - target).norm() / target.norm())
    return gs.nearest(
        target, sizes, "U" if target.is_complex() else "O", **search
    ).fit.relative_error


def measure(kind, n, sizes, noise, seeds):
    errors, seconds = [], []
    for seed in range(seeds):
        torch.manual_seed(seed)
        target = unshuffled(kind, n, sizes)
        disturbance = torch.randn_like(target)
        target = target + noise * target.norm() / disturbance.norm() * disturbance
        target = target[torch.randperm(n)][:, torch.randperm(n)]
        if seed == 0:
            plain = relative_error(kind, target, sizes)
        began = time.process_time()
        errors.append(relative_error(kind, target, sizes, perm_in="find", perm_out="find"))
        seconds.append(time.process_time() - began)
    recovered = sum(error <= max(EXACT, NOISE_MARGIN * noise) for error in errors)
    return [
        kind + (f", {noise:.0%} noise" if noise else ""),
        str(n),
        f"{sizes[0]}, {sizes[1]}",
        f"{recovered} of {seeds}",
        f"{max(errors):.3g}" if max(errors) > EXACT else f"{max(errors):.0e}",
        f"{plain:.3g}",
        f"{statistics.median(seconds):.2f}, {max(seconds):.2f}",
    ]


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.permutations", description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="targets in each row")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| Target | n | b1, b2 | Recovered | Worst error | No search | Seconds: median, most |")
    print("|---" * 7 + "|")
    for kind, n, sizes, noise in CASES:
        seeds = 1 if kind == "no structure" else options.seeds  # there only for its time
        print(f"| {' | '.join(measure(kind, n, sizes, noise, seeds))} |", flush=True)


if __name__ == "__main__":
    main()

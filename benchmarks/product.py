from functools import partial

import torch

from benchmarks.measure import Samples, Table, interleave, random_layer

SHAPES = [(768, 8), (768, 32), (1024, 32), (4096, 64)]


def two_einsums(x, first, second):
    tokens, (k1, b1, _), (k2, b2, _) = len(x), first.shape, second.shape
    hidden = torch.einsum("kij,tkj->tik", first, x.view(tokens, k1, b1))
    y = torch.einsum("kij,tkj->tki", second, hidden.reshape(tokens, k2, b2))
    return y.reshape(tokens, b1, k1).transpose(1, 2).reshape(x.shape)


@torch.no_grad()
def run(options):
    table, tokens, side = Table(), options.tokens, 768
    rows, weight, result = torch.randn(tokens, side), torch.randn(side, side), torch.empty(0)
    for n, b in SHAPES:
        layer, x = random_layer(n, b), torch.randn(tokens, n)
        torch.testing.assert_close(layer(x), two_einsums(x, *layer.point), atol=1e-4, rtol=0)
        contenders = {
            "ours": partial(layer, x),
            "einsums": partial(two_einsums, x, *layer.point),
            "copy": partial(torch.empty_like(x).copy_, x),
            "gemm": partial(torch.mm, rows, weight.T, out=result),
        }
        times = interleave(contenders, options.repeats or (101 if n < 4096 else 11))
        arithmetic = Samples(ms * 2 * n * b / side**2 for ms in times["gemm"])
        limit = max(times["copy"], arithmetic, key=lambda samples: samples.median)
        table.add(
            {
                "n, b": f"{n}, {b}",
                "ours": times["ours"],
                "two einsums": times["einsums"],
                "copy": times["copy"],
                "arithmetic at GEMM rate": arithmetic,
                "einsums / ours": times["einsums"] / times["ours"],
                "ours / limit": times["ours"] / limit,
            }
        )

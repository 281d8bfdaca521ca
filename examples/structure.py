"""Draw the factors of a GS matrix: `python examples/structure.py docs/structure.png`."""

import sys

import torch
from matplotlib.figure import Figure

import groupshuffle as gs


def draw(path: str) -> None:
    torch.manual_seed(0)
    layer = gs.GSOrthogonal(16, 4, init="random").requires_grad_(False)
    first, second = (torch.block_diag(*blocks) for blocks in layer.point)
    shuffle = torch.eye(16)[:, gs.perfect_shuffle(4, 4)]
    torch.testing.assert_close(layer.dense(), shuffle.T @ second @ shuffle @ first)
    panels = {
        "A: dense, orthogonal": layer.dense(),
        "=  unshuffle": shuffle.T,
        "·  blocks B2": second,
        "·  shuffle": shuffle,
        "·  blocks B1": first,
    }
    figure = Figure(figsize=(9, 2.1), layout="constrained")
    for axes, (title, matrix) in zip(figure.subplots(1, 5), panels.items(), strict=True):
        axes.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    draw(sys.argv[1])

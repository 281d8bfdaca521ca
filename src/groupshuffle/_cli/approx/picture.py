"""The picture of `approx --plot`."""

from pathlib import Path

from torch import Tensor

from groupshuffle._cli.approx.fitting import Approximation
from groupshuffle._extras import require

MAX_DRAWN = 1024  # pixels along a side


def draw(matrix: Tensor, result: Approximation, path: Path) -> None:
    """Save the matrix, its approximation and their difference side by side, on one scale."""
    figure = require("matplotlib.figure", extra="approx").Figure((13, 4.4), layout="constrained")
    dense = result.matrix.dense()
    panels = {
        "matrix": matrix,
        f"approximation, {result.parameters:,} parameters": dense,
        f"difference, relative error {result.relative_error:.3g}": matrix - dense,
    }
    rows, columns = matrix.shape
    sample = (slice(None, None, -(-rows // MAX_DRAWN)), slice(None, None, -(-columns // MAX_DRAWN)))
    # A few outliers must not wash out everything else.
    sizes = matrix[sample].abs()
    limit = float(sizes.quantile(0.995)) or float(sizes.max()) or 1.0
    colours = ("viridis", 0.0) if dense.is_complex() else ("RdBu_r", -limit)
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        shown = values[sample].abs() if dense.is_complex() else values[sample]
        image = axes.imshow(
            shown.numpy(),
            cmap=colours[0],
            vmin=colours[1],
            vmax=limit,
            aspect="auto",
            extent=(0, columns, rows, 0),
            interpolation="nearest",
        )
        axes.set_title(title)
    figure.colorbar(image, ax=figure.axes, label="modulus" if dense.is_complex() else "entry")
    figure.savefig(path, dpi=100)

"""What the experiments share: the paper's set-up, tables and pictures."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from scipy import sparse

import grfmpi
from grfmpi.base.checks import FieldWarning

CASES = [(0.5, (2, 6)), (1.5, (2, 8))]  # ν, and the wavelets that the paper takes for it


def on_papers_curve(nu: float, pair: tuple[int, int], level: int, length: float = 1.0, tol: float | None = None) -> Any:
    """The Matérn covariance, by default with the a-priori taper alone."""
    with warnings.catch_warnings():
        # The paper includes such pairs on purpose.
        warnings.filterwarnings("ignore", ".*too few vanishing moments", FieldWarning)
        return grfmpi.compress(grfmpi.Matern(nu, length), grfmpi.curve(level), tol=tol, wavelets=pair)


def as_scipy(matrix: Any) -> sparse.csr_matrix:
    """A SparseMatrix that one rank holds, from coarse to fine."""
    rows, columns, values = matrix.entries()
    return sparse.csr_matrix((values, (rows, columns)), (matrix.layout.size,) * 2)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, each row as soon as it is there."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def short(number: float) -> str:
    """Two digits, as in 1.9e2."""
    mantissa, exponent = f"{number:.1e}".split("e")
    return f"{mantissa}e{int(exponent)}"


@contextmanager
def picture(path: Path, panels: int, **options: Any) -> Iterator[Any]:
    """A row of axes, saved at the end of the block."""
    from matplotlib.figure import Figure

    figure = Figure((4.6 * panels, 4.4), layout="constrained")
    yield figure.subplots(1, panels, squeeze=False, **options)[0]
    figure.savefig(path, dpi=130, bbox_inches="tight")
    print(f"\nPicture: {path}", flush=True)


def show_pattern(axes: Any, matrix: Any, title: str) -> None:
    """Where a sparse matrix has entries, on at most 1024 pixels each way."""
    entries, (height, width) = sparse.coo_matrix(matrix), matrix.shape
    step = -(-max(height, width) // 1024)
    pixels = sparse.coo_matrix((entries.data != 0, (entries.row // step, entries.col // step))).toarray()
    axes.imshow(pixels, cmap="Greys", vmin=0, extent=(0, width, height, 0), interpolation="antialiased")
    axes.set_title(title)

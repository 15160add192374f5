"""Sets of nodes that lie far apart, for probing."""

import numpy as np

from grfmpi.base.arrays import Indices, offsets
from grfmpi.base.compiled import compiled
from grfmpi.linalg.matrix import SparseMatrix
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.exchange import send_to

_MOST_VISITS = 1024


def distant_colours(matrix: SparseMatrix, count: int) -> Indices:
    """A colour below `count` for each of this rank's rows, in a layout of runs. Collective.

    The first rank colours the matrix's pattern, as it has cleaned the mesh, so the ranks make no difference.
    """
    layout, (rows, columns, _) = matrix.layout, matrix.entries()
    columns, lengths = (
        columns[np.lexsort((columns, rows))],
        np.bincount(rows - layout.start, minlength=layout.local_size),
    )
    (columns,), (lengths,) = (send_to(layout.comm, np.zeros(len(part), np.int8), part) for part in (columns, lengths))
    colours = on_first_rank(
        layout.comm, lambda: _greedy(offsets(lengths), columns, count, min(2 * count, _MOST_VISITS))
    )
    return colours[layout.owned]


@compiled
def _greedy(pointers: Indices, columns: Indices, count: int, visits: int) -> Indices:
    """Each node takes the colour that a breadth-first search from it meets last, or never."""
    size = len(pointers) - 1
    colours, visited_from = np.full(size, -1, np.int32), np.full(size, -1, np.int32)
    queue, met_from, choice = np.empty(visits, np.int32), np.full(count, -1), 0
    for node in range(size):
        queue[0], visited_from[node], done, length, latest = node, node, 0, 1, 0
        while done < length < visits:
            for other in columns[pointers[queue[done]] : pointers[queue[done] + 1]]:
                if length == visits:
                    break
                if visited_from[other] != node:
                    queue[length], visited_from[other] = other, node
                    length += 1
                    if colours[other] >= 0 and met_from[colours[other]] != node:
                        latest = colours[other]
                        met_from[latest] = node
            done += 1
        for _ in range(count):
            choice = (choice + 1) % count
            if met_from[choice] != node:
                break
        colours[node] = choice if met_from[choice] != node else latest
    return colours

"""A numbered series of samples, drawn in blocks so that memory does not grow with their count."""

from collections.abc import Callable, Iterator

import numpy as np

from grfmpi.base.arrays import Floats, Indices
from grfmpi.base.checks import whole_number
from grfmpi.base.compiled import compiled
from grfmpi.base.reports import Figures
from grfmpi.parallel.errors import together
from grfmpi.parallel.exchange import concatenate_over_ranks
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.memory import require_memory
from grfmpi.parallel.monitor import Stopwatch, progress, resources_used
from grfmpi.parallel.streams import agreed_seed

Draw = Callable[[int, int, int], Floats]
"""Maps (seed, first, count) to a block of those samples. Collective."""

_STRIP = 128


def block_width(layout: Layout) -> int:
    """How many vectors to work on at once. Small problems take more, to spread the cost of a call."""
    return 16 * max(1, min(16, 2**14 // layout.size))


class Draws:
    """The samples that `draw` makes in `layout`. Their seed and their time go into `figures`."""

    def __init__(self, layout: Layout, draw: Draw, figures: Figures) -> None:
        self.layout, self.figures, self._draw = layout, figures, draw

    def _checked(self, count: int, seed: int | None, first: int) -> tuple[int, int, int]:
        with together(self.layout.comm):
            count, first = whole_number("count", count), whole_number("first", first, most=2**62)
        return count, agreed_seed(self.layout.comm, seed), first

    def blocks(self, count: int, seed: int | None, first: int = 0) -> Iterator[Floats]:
        """Consecutive samples as arrays of shape (a few, local_size). Collective at every step."""
        count, seed, first = self._checked(count, seed, first)
        self.figures.note({"seed": seed})
        watch, width = Stopwatch(self.figures["seconds"]), block_width(self.layout)
        with progress("samples", count) as advance:
            for done in range(0, count, width):
                with watch.stage("sample"):
                    block = self._draw(seed, first + done, min(width, count - done))
                yield block.T
                advance(block.shape[1])
        self.figures.note(resources_used(self.layout.comm, watch))

    def collect(self, count: int, seed: int | None, first: int, local: bool) -> Floats:
        """All samples at once: shape (count, size), or (count, local_size) if `local`. Collective."""
        layout = self.layout
        count, seed, first = self._checked(count, seed, first)
        length = layout.local_size if local else layout.size
        advice = "Draw them in pieces with `first`, or let the command line stream them to a file."
        require_memory(layout.comm, 8.0 * count * length, f"Holding {count:,} samples", advice)
        samples, done = np.empty((count, length)), 0
        for block in self.blocks(count, seed, first):
            rows, places = block.T, np.arange(length)
            if not local:
                rows, places = concatenate_over_ranks(layout.comm, rows), layout.position_of
            _transpose_rows(np.ascontiguousarray(rows), places, samples[done : done + len(block)])
            done += len(block)
        return samples


@compiled
def _transpose_rows(rows: Floats, places: Indices, result: Floats) -> None:
    """result = rows[places]', in strips that stay in the cache."""
    strip = np.empty((_STRIP, rows.shape[1]))
    for start in range(0, len(places), _STRIP):
        count = min(_STRIP, len(places) - start)
        for i in range(count):
            place = np.uint64(places[start + i])
            for column in range(rows.shape[1]):
                strip[i, column] = rows[place, column]
        for column in range(rows.shape[1]):
            for i in range(count):
                result[column, np.uint64(start + i)] = strip[i, column]

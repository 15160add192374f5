"""The pairs of coordinates whose products a rank's rows need, each pair once."""

import numpy as np

from grfmpi.base.arrays import Floats, Indices, offsets
from grfmpi.base.compiled import compiled


class PatternPairs:
    """Each row with each of its columns. Pair t is (heads[h], tails[t]), for t from pointers[h] to pointers[h + 1]."""

    def __init__(self, pointers: Indices, slots: Indices) -> None:
        """Row r has the rising columns slots[pointers[r]:pointers[r + 1]], the last of which is itself."""
        self.heads, self.pointers, self.tails = slots[pointers[1:] - 1], pointers, slots[: pointers[-1]]

    def add_to_rows(self, sums: Floats, starts: Indices, products: Floats) -> None:
        """Add each pair's sum to the rows that need it. Row r keeps its own in `products` from starts[r] on."""
        products[: len(sums)] += sums


class GramPairs(PatternPairs):
    """All pairs among each row's columns. Neighbouring rows share most, so there are far fewer than they hold."""

    def __init__(self, pointers: Indices, slots: Indices) -> None:
        count = int(slots[: pointers[-1]].max(initial=-1)) + 1
        self._pattern = pointers, slots, *_by_column(pointers, slots, count)
        self.heads, lengths = np.arange(count, dtype=slots.dtype), np.zeros(count, np.int64)
        _list_partners(*self._pattern, lengths, np.empty(0, slots.dtype))
        self.pointers, self.tails = offsets(lengths), np.empty(lengths.sum(), slots.dtype)
        _list_partners(*self._pattern, lengths, self.tails)

    def add_to_rows(self, sums: Floats, starts: Indices, products: Floats) -> None:
        _add_to_triangles(*self._pattern, self.pointers, self.tails, sums, starts, products)


@compiled
def _by_column(pointers: Indices, slots: Indices, count: int) -> tuple[Indices, Indices, Indices]:
    """The transposed pattern: where each column's list begins, the rows that name it, and its place in each."""
    firsts = np.zeros(count + 2, np.int64)
    for entry in range(pointers[-1]):
        firsts[slots[entry] + 2] += 1
    for column in range(count):
        firsts[column + 2] += firsts[column + 1]
    rows, places = np.empty(pointers[-1], np.int32), np.empty(pointers[-1], np.int32)
    for row in range(len(pointers) - 1):
        for entry in range(pointers[row], pointers[row + 1]):
            at = firsts[slots[entry] + 1]
            rows[at], places[at], firsts[slots[entry] + 1] = row, entry - pointers[row], at + 1
    return firsts, rows, places


@compiled
def _list_partners(
    pointers: Indices, slots: Indices, firsts: Indices, rows: Indices, places: Indices, lengths: Indices, tails: Indices
) -> None:
    """Count each column's distinct partners up to itself, and list them if `tails` has room."""
    met_by, partners, filled = np.full(len(lengths), -1, np.int32), np.empty(len(lengths) + 1, np.int32), 0
    for head in range(len(lengths)):
        count = 0
        for at in range(firsts[head], firsts[head + 1]):
            for entry in range(pointers[rows[at]], pointers[rows[at]] + places[at] + 1):
                tail = np.uint64(slots[np.uint64(entry)])
                partners[np.uint64(count)] = tail  # kept only if new, which spares a branch
                count += met_by[tail] != head
                met_by[tail] = head
        lengths[head] = count
        for i in range(count if len(tails) else 0):
            tails[filled + i] = partners[i]
        filled += count


@compiled
def _add_to_triangles(
    pointers: Indices,
    slots: Indices,
    firsts: Indices,
    rows: Indices,
    places: Indices,
    pair_pointers: Indices,
    tails: Indices,
    sums: Floats,
    starts: Indices,
    products: Floats,
) -> None:
    with_head = np.empty(len(pair_pointers))
    for head in range(len(pair_pointers) - 1):
        for pair in range(pair_pointers[head], pair_pointers[head + 1]):
            with_head[tails[pair]] = sums[pair]
        for at in range(firsts[head], firsts[head + 1]):
            first, line = pointers[rows[at]], starts[rows[at]] + places[at] * (places[at] + 1) // 2
            for j in range(places[at] + 1):
                products[np.uint64(line + j)] += with_head[np.uint64(slots[np.uint64(first + j)])]


@compiled
def add_pair_products(heads: Indices, pointers: Indices, tails: Indices, values: Floats, sums: Floats) -> None:
    """Add to each pair's sum the inner product of its two rows of `values`."""
    for head in range(len(heads)):
        x, t, end = values[heads[head]], pointers[head], pointers[head + 1]
        # Four at a time share the loads of x.
        while t + 4 <= end:
            p, q, r, s = values[tails[t]], values[tails[t + 1]], values[tails[t + 2]], values[tails[t + 3]]
            xp = xq = xr = xs = 0.0
            for k in range(len(x)):
                xp, xq, xr, xs = xp + x[k] * p[k], xq + x[k] * q[k], xr + x[k] * r[k], xs + x[k] * s[k]
            sums[t] += xp
            sums[t + 1] += xq
            sums[t + 2] += xr
            sums[t + 3] += xs
            t += 4
        while t < end:
            p, xp = values[tails[t]], 0.0
            for k in range(len(x)):
                xp += x[k] * p[k]
            sums[t] += xp
            t += 1

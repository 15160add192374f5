"""From lists of entries, which any rank may hold, to each rank's sparse rows."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from grfmpi.base.arrays import Entries, Floats, Indices, offsets
from grfmpi.base.compiled import compiled
from grfmpi.parallel.exchange import send_to
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import PETSc


def joined(parts: Iterable[Entries]) -> Entries:
    """One list of entries from several."""
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return rows, columns, values


def _chosen(entries: Entries, which: np.ndarray) -> Entries:
    return entries[0][which], entries[1][which], entries[2][which]


def to_row_owners(layout: Layout, entries: Entries) -> Entries:
    """Send each entry to the owner of its row, and return those that this rank then has. Collective."""
    if layout.comm.size == 1:
        return entries
    stays = layout.are_own(entries[0])
    leaving = _chosen(entries, np.flatnonzero(~stays))
    rows, columns, values = send_to(layout.comm, layout.owner_of(leaving[0]), *leaving)
    return joined([_chosen(entries, stays), (rows, columns, values)])


def own_rows(layout: Layout, entries: Entries) -> sparse.csr_matrix:
    """This rank's rows, with rising indices for columns. Repeated entries add up. Collective."""
    rows, columns, values = to_row_owners(layout, entries)
    return sparse.csr_matrix((values, (layout.local_of(rows), columns)), (layout.local_size, layout.size))


def assembled(layout: Layout, entries: Entries, mirror: bool) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
    """This rank's rows: the square block of its own columns, and the rest with positions for columns. Collective.

    With `mirror`, each entry off the diagonal also stands for its transpose. Only entries that do not belong to the
    square block are copied on their way.
    """
    kinds = PETSc.IntType, PETSc.IntType, np.float64
    rows, columns, values = (np.ascontiguousarray(*pair) for pair in zip(entries, kinds, strict=True))
    entries, lengths = (rows, columns, values), np.zeros(layout.local_size, np.int64)

    def strays_of(part: Entries) -> Entries:
        return _chosen(part, np.flatnonzero(_count(*part[:2], layout.position_of, layout.start, mirror, lengths)))

    arrived = to_row_owners(layout, strays_of(entries))
    rows, columns, values = others = strays_of(arrived)
    if mirror:
        rows, columns, values = joined([others, to_row_owners(layout, (columns, rows, values))])
    places = layout.local_of(rows), layout.position_of[columns]
    other = sparse.csr_matrix((values, places), (layout.local_size, layout.size))
    return _square_block(layout, [entries, arrived], lengths, mirror), other


def _square_block(layout: Layout, parts: list[Entries], lengths: Indices, mirror: bool) -> sparse.csr_matrix:
    pointers: Indices = offsets(lengths).astype(np.int32 if lengths.sum() < 2**31 else np.int64)
    data, indices, ends = np.empty(pointers[-1]), np.empty(pointers[-1], pointers.dtype), pointers[:-1].copy()
    for part in parts:
        _place(*part, layout.position_of, layout.start, data, indices, ends)
    if mirror:
        _place_mirror_images(data, indices, pointers, ends)
    block = sparse.csr_matrix((data, indices, pointers), (layout.local_size, layout.local_size))
    block.sum_duplicates()
    return block


@compiled
def _count(
    rows: Indices, columns: Indices, position_of: Indices, start: int, mirror: bool, lengths: Indices
) -> np.ndarray:
    """Add the entries of the square block to the `lengths` of its rows, and mark all others."""
    strays = np.zeros(len(rows), np.bool_)
    for entry in range(len(rows)):
        row, column = position_of[rows[entry]] - start, position_of[columns[entry]] - start
        if min(row, column) >= 0 and max(row, column) < len(lengths):
            lengths[row] += 1
            lengths[column] += mirror and row != column
        else:
            strays[entry] = True
    return strays


@compiled
def _place(
    rows: Indices, columns: Indices, values: Floats, position_of: Indices, start: int,
    data: Floats, indices: Indices, ends: Indices,
) -> None:  # fmt: skip
    for entry in range(len(rows)):
        row, column = position_of[rows[entry]] - start, position_of[columns[entry]] - start
        if min(row, column) >= 0 and max(row, column) < len(ends):
            indices[ends[row]], data[ends[row]] = column, values[entry]
            ends[row] += 1


@compiled
def _place_mirror_images(data: Floats, indices: Indices, pointers: Indices, ends: Indices) -> None:
    """They follow row by row, so a lower triangle with sorted rows gives sorted rows."""
    given_ends = ends.copy()
    for row in range(len(ends)):
        for entry in range(pointers[row], given_ends[row]):
            column = indices[entry]
            if column != row:
                indices[ends[column]], data[ends[column]] = row, data[entry]
                ends[column] += 1

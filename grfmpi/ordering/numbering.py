"""Local numbers for a few of very many indices."""

import numpy as np

from grfmpi.base.arrays import Indices
from grfmpi.base.compiled import compiled


@compiled
def renumber(indices: Indices, slots: Indices) -> tuple[Indices, Indices]:
    """The distinct `indices`, and the position of each index among those. `slots` is scratch, all 0."""
    union, local, count = np.empty(len(indices), np.int64), np.empty(len(indices), np.int32), 0
    for i in range(len(indices)):
        index = np.uint64(indices[i])
        if not slots[index]:
            slots[index], union[count], count = count + 1, indices[i], count + 1
        local[i] = slots[index] - 1
    for i in range(count):
        slots[union[i]] = 0
    return union[:count], local

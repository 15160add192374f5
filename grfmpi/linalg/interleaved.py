"""PETSc's MAIJ matrices, which multiply several vectors at once where a row's values lie side by side.

petsc4py has no call that makes one, so this goes to PETSc's own library.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

from grfmpi.parallel.stack import PETSc

WIDTHS = (16, 8, 4, 3, 2)
"""Some of those for which PETSc has unrolled products."""


@cache
def _library() -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(PETSc.__file__)
    except OSError:
        return None
    return library if hasattr(library, "MatCreateMAIJ") and hasattr(library, "MatHeaderReplace") else None


def interleaved(matrix: PETSc.Mat, width: int) -> PETSc.Mat | None:
    """`matrix` ⊗ I for `width` vectors, sharing its entries; None if this PETSc cannot make or index it. Collective."""
    library = _library()
    if library is None or matrix.getSize()[0] * width > np.iinfo(PETSc.IntType).max:
        return None
    count, made, result = np.ctypeslib.as_ctypes_type(PETSc.IntType)(width), ctypes.c_void_p(), PETSc.Mat()
    result.create(matrix.comm)
    with unviewed():
        failed = library.MatCreateMAIJ(ctypes.c_void_p(matrix.handle), count, ctypes.byref(made))
    # The new matrix moves into one of petsc4py's, which frees it in due course.
    if failed := failed or library.MatHeaderReplace(ctypes.c_void_p(result.handle), ctypes.byref(made)):
        raise PETSc.Error(failed)
    return result


@contextmanager
def unviewed() -> Iterator[None]:
    """Hide the matrices that are made in the block from -mat_view, which would show every part and every draft."""
    options = PETSc.Options()
    if not options.hasName("mat_view"):
        yield
        return
    value = options.getString("mat_view", "")
    options.delValue("mat_view")
    try:
        yield
    finally:
        options.setValue("mat_view", value or None)

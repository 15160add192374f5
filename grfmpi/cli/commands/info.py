"""Describe a file, or with none this installation.

grfmpi info
grfmpi info cov.h5
"""

from typing import TYPE_CHECKING

from grfmpi.cli.options import declarations as options
from grfmpi.cli.options import values
from grfmpi.cli.options.declarations import Outcome
from grfmpi.cli.options.option import Option
from grfmpi.io.formats import EXTRAS, input_formats

if TYPE_CHECKING:
    from grfmpi.parallel.stack import Comm


class Options(options.CoordinateOptions):
    file = Option("FILE", f"an output of grfmpi, {input_formats()}", values.text, positional=True, is_input=True)


def run(settings: Options, comm: "Comm") -> Outcome:
    """Collective."""
    from grfmpi.cli.options.files import coordinates_of
    from grfmpi.io.facts import facts_of
    from grfmpi.parallel.errors import on_first_rank

    coordinates = coordinates_of(settings)
    facts = on_first_rank(comm, lambda: facts_of(settings.file, coordinates) if settings.file else _installation(comm))
    width = max(map(len, facts))
    return Outcome("\n".join(f"{name:<{width}}  {fact}" for name, fact in facts.items()))


def _installation(comm: "Comm") -> dict[str, str]:
    import platform
    from importlib import import_module

    import h5py
    import numpy as np

    from grfmpi import __version__
    from grfmpi.parallel.memory import machine_bytes
    from grfmpi.parallel.stack import MPI, PETSc, SLEPc

    def version_of(module: str, extra: str = "") -> str:
        try:
            return str(getattr(import_module(module), "__version__", "installed"))
        except ImportError:
            return f"not installed{extra and f'; the extra {extra} brings it'}"

    writes = "parallel" if h5py.get_config().mpi else "serial in this run, so rank 0 writes for all"
    return {
        "grfmpi": __version__,
        "Python": platform.python_version(),
        "ranks": str(comm.size),
        "memory": f"{machine_bytes() / 1e9:.1f} GB on this machine",
        "MPI": MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0 "),
        "PETSc": ".".join(map(str, PETSc.Sys.getVersion())) + f", {np.iinfo(PETSc.IntType).bits}-bit indices",
        "SLEPc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "HDF5": f"{h5py.version.hdf5_version}, {writes}",
        **{name: version_of(name.lower()) for name in ("NumPy", "SciPy", "Numba")},
        "scikit-sparse": version_of("sksparse", "cholesky"),
        **{distribution: version_of(module, extra) for module, (extra, distribution) in EXTRAS.items()},
    }

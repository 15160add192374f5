"""Gaussian random fields on spheres, meshes and scattered points, in parallel.

The names in `__all__` are the whole public interface; the subpackages are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from grfmpi.base.checks import FieldWarning
    from grfmpi.covariance.covariance import Covariance
    from grfmpi.domains.curve import curve
    from grfmpi.domains.graph import graph
    from grfmpi.domains.grid import grid
    from grfmpi.domains.mesh import mesh
    from grfmpi.domains.scattered import lonlat, points
    from grfmpi.domains.sphere import sphere
    from grfmpi.inference.fitting.fit import fit
    from grfmpi.inference.kriging.krige import krige
    from grfmpi.inference.mlmc.estimate import estimate
    from grfmpi.io.meshes.reading import read_mesh
    from grfmpi.methods.compress import compress
    from grfmpi.methods.load import load
    from grfmpi.models.gaussian import Gaussian
    from grfmpi.models.kernel import Kernel
    from grfmpi.models.matern import Exponential, Matern
    from grfmpi.models.spherical import Spherical
    from grfmpi.models.whittle import WhittleMatern

__version__ = "0.1.0"
__all__ = [
    "Covariance",
    "Exponential",
    "FieldWarning",
    "Gaussian",
    "Kernel",
    "Matern",
    "Spherical",
    "WhittleMatern",
    "compress",
    "curve",
    "estimate",
    "fit",
    "graph",
    "grid",
    "krige",
    "load",
    "lonlat",
    "mesh",
    "points",
    "read_mesh",
    "sphere",
]

# Names load on first use, so that the command line can hand PETSc its options before it starts.
_HOMES = {
    "Covariance": "covariance.covariance",
    "Exponential": "models.matern",
    "FieldWarning": "base.checks",
    "Gaussian": "models.gaussian",
    "Kernel": "models.kernel",
    "Matern": "models.matern",
    "Spherical": "models.spherical",
    "WhittleMatern": "models.whittle",
    "compress": "methods.compress",
    "curve": "domains.curve",
    "estimate": "inference.mlmc.estimate",
    "fit": "inference.fitting.fit",
    "graph": "domains.graph",
    "grid": "domains.grid",
    "krige": "inference.kriging.krige",
    "load": "methods.load",
    "lonlat": "domains.scattered",
    "mesh": "domains.mesh",
    "points": "domains.scattered",
    "read_mesh": "io.meshes.reading",
    "sphere": "domains.sphere",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"grfmpi has no {name!r}; it offers {', '.join(__all__)}")
    return getattr(import_module(f"grfmpi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

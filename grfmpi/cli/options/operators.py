"""From the options to a Whittle–Matérn model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from grfmpi.base.arrays import Floats
from grfmpi.base.checks import InputError, warn
from grfmpi.io.sites import Sites
from grfmpi.models.axes import rotation
from grfmpi.models.whittle import WhittleMatern, dimension_of
from grfmpi.parallel.errors import on_first_rank
from grfmpi.parallel.stack import communicator


def whittle_matern_from(term: Mapping[str, Any], sites: Sites, source: str | None) -> WhittleMatern:
    """The model of one term, on the `sites` that the file `source` gave. Collective."""
    values: dict[str, Any] = {
        key: sites.data[value] if key in ("kappa", "length") and isinstance(value, str) else value
        for key, value in term.items()
        if key not in ("kernel", "distance", "angles", "diffusion")
    }
    if unknown := [name for name in ("time-length", "height-length") if name in term]:
        raise InputError(f"The Whittle–Matérn model takes no --{unknown[0]}. Use the Matérn kernel.")
    if "distance" in term:
        warn("--distance has no effect on the Whittle–Matérn model, which always follows the surface.")
    diffusion = None
    if isinstance(values.get("length"), list) or "angles" in term:
        if "diffusion" in term:
            raise InputError("--diffusion gives the directions, so it takes one length and no --angles.")
        values["length"], diffusion = _from_axes(values.get("length"), term.get("angles", []), sites)
    elif "diffusion" in term:
        diffusion = _from_field(term["diffusion"], sites, source)
    if values.keys() - {"variance"} == {"kappa", "beta"}:
        return WhittleMatern(**values, diffusion=diffusion)
    if "kappa" in values or "beta" in values:
        raise InputError("The Whittle–Matérn model takes both --kappa and --beta, or else --nu and --length.")
    return WhittleMatern.from_matern(**values, dimension=dimension_of(sites.domain), diffusion=diffusion)


def _from_axes(lengths: Any, angles: Any, sites: Sites) -> tuple[float, Floats]:
    """The lengths' geometric mean, and the tensor that stretches it to each."""
    axes = sites.domain.points.shape[1]
    if isinstance(angles, str):
        raise InputError("The Whittle–Matérn model cannot be fitted. Give --angles in degrees.")
    if not isinstance(lengths, list):
        raise InputError(
            "--angles turns the axes of the lengths. Give --nu, and one length per axis: --length A,B[,C]."
        )
    if len(lengths) != axes:
        raise InputError(f"--length has {len(lengths)} numbers, but the points have {axes} axes.")
    if axes == 2 and len(angles) > 1:
        raise InputError(f"--angles has {len(angles)} numbers, but points in the plane take one.")
    turn, mean = rotation(angles, axes), float(np.exp(np.log(lengths).mean()))
    return mean, turn * np.square(np.divide(lengths, mean)) @ turn.T


def _from_field(name: str, sites: Sites, source: str | None) -> Floats:
    from grfmpi.io.meshes.tensors import read_tensors

    if sites.domain.cells is None or source is None:
        raise InputError("--diffusion names a field of the mesh file that --domain or --at gives, and there is none.")
    if sites.domain.has_steps:
        raise InputError("The Whittle–Matérn model has no time or height. Use the Matérn kernel.")
    return on_first_rank(communicator(None), lambda: read_tensors(source, name, sites.domain.points.shape[1]))

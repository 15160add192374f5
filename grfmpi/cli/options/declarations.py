"""What a command declares, and the groups of options that commands share.

A command is a module in grfmpi/cli/commands. Its docstring is its help. Its class `Options` inherits from the groups
that it takes, and declares its own options. `run(settings, comm)` gets an instance of that class, and returns an
`Outcome`. It imports numerical code only inside `run`, so that --help starts no MPI. The files that `run` writes get
their names only if all of it succeeds.

A command may also set `WITHOUT_MPI`, if it starts other programs instead, and `UNSET_DIFFERS`, the options
whose absence means something else than their default when a run is resumed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from grfmpi.cli.options import values
from grfmpi.cli.options.option import Option
from grfmpi.cli.options.settings import Settings
from grfmpi.io.formats import field_formats, input_formats
from grfmpi.models.families import kernel_names

PLACES = f"sphere:LEVEL, curve:LEVEL, grid:NXxNY, {input_formats()}"
FIELD_FORMATS = field_formats()


@dataclass
class Outcome:
    """What a command prints on standard output, and what it has for --report."""

    summary: str
    report: dict[str, Any] = field(default_factory=dict)


def required_output(extensions: Sequence[str], what: str) -> Option[str]:
    """The option -o, which a command declares as `output`."""
    return Option("FILE", f"{what}: {', '.join(extensions)}", values.text, required=True, extensions=extensions)


def optional_output(extensions: Sequence[str], what: str, without: str) -> Option[str | None]:
    """The option -o, for a command that does something `without` it too."""
    return Option("FILE", f"{what}: {', '.join(extensions)} (default: {without})", values.text, extensions=extensions)


def _kernel_name(value: object) -> str:
    return values.choice(*kernel_names())(value)  # a family may have been registered since the import


class ReportOptions(Settings):
    report = Option("FILE", "write the measured errors, the sizes and the times as JSON", values.text, extensions=())


class ResumeOptions(Settings):
    """A command with these keeps checkpoints beside its output, and stops at one when it is signalled."""

    resume = Option(None, "continue from the checkpoint of a stopped run, if there is one", values.switch, False)


class SeedOptions(Settings):
    seed = Option("S", "one seed gives the same fields on any number of ranks (default: random)", values.whole(0))


class CoordinateOptions(Settings):
    lonlat = Option("A,B", "a table's columns of longitude and latitude", values.several(values.text, 2, 2))
    coords = Option("A[,B[,C]]", "a table's columns of Euclidean coordinates", values.several(values.text, 1, 3))
    radius = Option("R", "the sphere's radius in the unit of lengths: 6371 for the Earth in km", values.above_zero, 1.0)
    time = Option("COLUMN", "a column of times: numbers, or dates, which count in days", values.text)
    height = Option("COLUMN", "a column of heights or depths, beside longitude and latitude", values.text)
    select = Option(
        "NAME=VALUE",
        "one step of a dimension, by its value or as NAME=#INDEX from 0; also a sheet, a layer, a band, or rows",
        values.selection,
    )
    missing = Option("CODE", "further codes for a missing value, such as -999", values.repeatable(values.code))
    crs = Option("CODE", "the projection of coordinates whose file names none, such as EPSG:32632", values.text)


class GridOptions(CoordinateOptions):
    extent = Option(
        "XMIN,XMAX,…",
        "the outer nodes of a grid (default: the box of the observations, or else 0 to 1)",
        values.several(values.number, 2, 6),
    )
    spacing = Option(
        "D[,D[,D]]", "the cell size of a grid, which then needs no NXxNY", values.several(values.above_zero, 1, 3)
    )


class RepeatOptions(Settings):
    times = Option("A,B|START:STOP:STEP", "repeat the points at these times or dates; STOP is included", values.steps)
    heights = Option("A,B|START:STOP:STEP", "repeat the points at these heights", values.steps)


class TargetOptions(GridOptions, RepeatOptions):
    mask = Option(
        "FILE[:NAME]",
        "leave out the points where this raster, or this variable of their own file, is 0 or has no value; "
        "none keeps all (default: a grid's own gaps)",
        values.text,
        is_input=True,
    )
    keep = Option(
        "A,B|all", "copy these columns of the points' table, and keep its every row", values.several(values.text)
    )


class DomainOptions(TargetOptions):
    domain = Option("WHERE", f"where the field lives: {PLACES}", values.text, is_input=True)
    cells = Option(None, "on sphere:LEVEL, take averages over the cells, not values at points", values.switch, False)


class ModelOptions(Settings):
    """Config files may also set `component`, a list of tables of these."""

    kernel = Option("NAME", ", ".join(kernel_names()), _kernel_name, "matern")
    nu: Option[float | str] = Option("NU", "Matérn's smoothness; 0.5 is exponential", values.above_zero, 0.5)
    length = Option("L[,L[,L]]", "the correlation length, or one length per axis", values.lengths, 1.0)
    angles: Option[list[float] | str | None] = Option(
        "A[,B,C]", "turn the lengths' axes by these degrees: anticlockwise about z, the new y, the new x", values.angles
    )
    time_length: Option[float | str | None] = Option(
        "T", "the length along time; for dates, in days", values.above_zero
    )
    height_length: Option[float | str | None] = Option("H", "the length along height", values.above_zero)
    variance = Option("V", "the variance (default: 1, or with --kappa that of the SPDE's solution)", values.above_zero)
    distance = Option("KIND", "chordal, or geodesic", values.choice("chordal", "geodesic"), "chordal")
    kappa = Option("K", "Whittle–Matérn's κ: a number, a column or a mesh's point field", values.positive_or_name)
    beta = Option("B", "Whittle–Matérn's exponent β", values.above_zero)
    diffusion = Option("FIELD", "Whittle–Matérn's tensor H: a mesh's cell field or point field", values.text)

    @classmethod
    def component_keys(cls) -> list[str]:
        return [option.name for option in ModelOptions.declared() if option is not Settings.config]


MODEL_KEYS = [*ModelOptions.component_keys(), "component"]


class ToleranceOptions(Settings):
    tol = Option(
        "TOL",
        "the relative error allowed in the covariance matrix; its distortion is held below 3 √TOL",
        values.tolerance,
        1e-3,
    )


class WaveletOptions(Settings):
    wavelets = Option(
        "D,DD", "on a curve, the spline wavelets' orders, as in 2,6", values.several(values.whole(1), 2, 2)
    )
    taper_a = Option("A", "on a curve, the width a of the first compression", values.above_zero)
    taper_a_prime = Option("A", "on a curve, the width a′ of the second compression", values.above_zero)
    taper_d_prime = Option("D", "on a curve, the exponent d′ of both compressions", values.above_zero)


class CompressionOptions(DomainOptions, ModelOptions, ToleranceOptions, WaveletOptions):
    """All that `compress` needs."""


class StoredOptions(Settings):
    covariance = Option("FILE", "a stored covariance, in place of a model", values.text, is_input=True)


class ObservationOptions(CoordinateOptions):
    observations = Option("TABLE", input_formats(), values.text, required=True, positional=True, is_input=True)
    value = Option("COLUMN", "the column of observed values", values.text, required=True)
    noise = Option("COLUMN", "a column with each observation's error variance, which adds to the nugget", values.text)
    trend = Option(
        "KIND",
        "the unknown mean: constant (ordinary kriging), linear (universal kriging), or on a region of the globe plane",
        values.choice("constant", "linear", "plane"),
        "constant",
    )
    covariates = Option(
        "A,B",
        "columns or rasters of external drift, in which the mean is linear; text is a category",
        values.several(values.text, 0),
        (),
    )
    transform = Option(
        "KIND",
        "log, or normal-score: the model, the nugget and --mean describe the transformed values",
        values.choice("log", "normal-score"),
    )


class FitOptions(ObservationOptions, ModelOptions):
    """Observations, and a model that may be fitted to them."""

    nu = Option("NU", "Matérn's smoothness, or fit; 0.5 is exponential", values.positive_or_fit, 0.5)
    length = Option("L[,L[,L]]", "the correlation length, one length per axis, or fit", values.lengths, 1.0)
    angles = Option("A[,B,C]", "turn the lengths' axes anticlockwise by these degrees, or fit", values.angles_or_fit)
    time_length = Option("T", "the length along time; for dates, in days (default: fit)", values.positive_or_fit)
    height_length = Option("H", "the length along height (default: fit)", values.positive_or_fit)
    components = Option("N", "fit one kernel, or a sum of 2", values.whole(1, 2))
    free = Option(
        "A,B",
        "what to fit, among length, variance, nugget, nu, angles, space-length, time-length and height-length "
        "(default: the first three)",
        values.several(lambda name: values.text(name).lower().replace("_", "-"), 0),
    )
    nugget = Option(
        "V",
        "the variance of the observations' noise (default: fitted if the model is, or else 0)",
        values.not_negative,
        0.0,
    )
    mean = Option(
        "M",
        "the field's known mean, or ensemble for a stored estimate's (default: estimated)",
        values.number_or_ensemble,
    )

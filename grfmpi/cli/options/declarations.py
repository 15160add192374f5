"""What a command declares, and the groups of options that commands share.

A command is a module in grfmpi/cli. Its docstring is its help, `OPTIONS` lists what it takes, and
`run(options, comm)` returns an `Outcome`. It imports numerical code only inside `run`, so that --help
starts no MPI. The files that `run` writes get their names only if all of it succeeds.

A command may also set `WITHOUT_MPI`, if it starts other programs instead, and `UNSET_DIFFERS`, the options
whose absence means something else than their default when a run is resumed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from grfmpi.cli.options import values


@dataclass(frozen=True)
class Option:
    """An option, which is also a key of config files.

    Attributes:
        name: as typed, without the dashes.
        metavar: how the help shows its value; None for a switch, which takes none.
        read: turns typed text or a TOML value into the value.
        positional: it is typed with no name.
        is_input: it may name a file that is read, which no output may then replace.
        extensions: if not None it names an output, which must have one of these, or any if there are none.
    """

    name: str
    metavar: str | None
    help: str
    read: values.Reader = values.text
    default: Any = None
    required: bool = False
    positional: bool = False
    is_input: bool = False
    extensions: Sequence[str] | None = None

    @property
    def label(self) -> str:
        """How messages call it."""
        return str(self.metavar) if self.positional else f"--{self.name}"


@dataclass
class Outcome:
    """What a command tells on standard output, and what it has for --report."""

    summary: str
    report: dict[str, Any] = field(default_factory=dict)


def output(extensions: Sequence[str], what: str, required: bool = True) -> Option:
    """The option -o."""
    return Option("output", "FILE", f"{what}: {', '.join(extensions)}", required=required, extensions=extensions)


PLACES = "sphere:LEVEL, curve:LEVEL, grid:NXxNY, a table, a NetCDF grid or a mesh file"
FIELD_FORMATS = (".h5", ".hdf5", ".csv", ".tsv", ".nc", ".vtu", ".xdmf")

CONFIG = Option("config", "FILE", "a TOML file with long options as keys; the command line wins", is_input=True)
REPORT = Option("report", "FILE", "write the measured error, the sizes and the times as JSON", extensions=())
SEED = Option("seed", "S", "gives the same fields on any number of ranks (default: drawn, and told)", values.whole(0))
TOL = Option("tol", "TOL", "the relative error allowed in the covariance matrix", values.tolerance, 1e-3)
COVARIANCE = Option("covariance", "FILE", "a stored covariance, in place of a model", is_input=True)

COORDINATES = [
    Option("lonlat", "A,B", "a table's columns of longitude and latitude", values.several(values.text, 2, 2)),
    Option("coords", "A[,B[,C]]", "a table's columns of Euclidean coordinates", values.several(values.text, 1, 3)),
    Option(
        "radius", "R", "the sphere's radius, in the unit of lengths: 6371 for the Earth in km", values.above_zero, 1.0
    ),
]

DOMAIN = [
    Option("domain", "WHERE", f"where the field lives: {PLACES}", is_input=True),
    Option("cells", None, "on sphere:LEVEL, take averages over the cells, not values at points", values.switch, False),
    *COORDINATES,
]

# Config files may also set `component`, a list of tables of these.
MODEL = [
    Option("kernel", "NAME", "matern, or whittle-matern", values.choice("matern", "whittle-matern"), "matern"),
    Option("nu", "NU", "the smoothness; 0.5 is the exponential covariance", values.above_zero, 0.5),
    Option("length", "L[,L[,L]]", "the correlation length, or one for each axis", values.lengths, 1.0),
    Option("variance", "V", "the variance (default: 1, or with --kappa what the operator gives)", values.above_zero),
    Option("distance", "KIND", "chordal, or geodesic", values.choice("chordal", "geodesic"), "chordal"),
    Option("kappa", "K", "Whittle–Matérn's κ: a number, a column or a mesh's point field", values.positive_or_name),
    Option("beta", "B", "Whittle–Matérn's exponent β", values.above_zero),
]

_NU_OR_FIT = Option(
    "nu", "NU", "the smoothness, or fit; 0.5 is the exponential covariance", values.positive_or_fit, 0.5
)
FITTED_MODEL = [
    *(_NU_OR_FIT if option.name == "nu" else option for option in MODEL),
    Option("components", "N", "fit one Matérn, or a sum of 2", values.whole(1, 2)),
    Option(
        "free",
        "A,B",
        "what to fit, among length, variance, nugget and nu (default: the first three)",
        values.several(values.choice("length", "variance", "nugget", "nu"), 0),
    ),
    Option(
        "nugget",
        "V",
        "the variance of the observations' noise (default: fitted with the model, or else 0)",
        values.not_negative,
        0.0,
    ),
    Option("mean", "M", "the field's mean, if it is known (default: estimated)", values.number),
]

COMPRESSION = [
    TOL,
    Option(
        "wavelets", "D,DD", "on a curve, the spline wavelets' orders, as in 2,6", values.several(values.whole(1), 2, 2)
    ),
    Option("taper-a", "A", "on a curve, the width a of the first compression", values.above_zero),
    Option("taper-a-prime", "A", "on a curve, the width a′ of the second compression", values.above_zero),
    Option("taper-d-prime", "D", "on a curve, the exponent d′ of both compressions", values.above_zero),
]

OBSERVATIONS = [
    Option("observations", "TABLE", "a table, NetCDF grid or mesh", required=True, positional=True, is_input=True),
    Option("value", "COLUMN", "the column of observed values", required=True),
    *COORDINATES,
    Option("noise", "COLUMN", "a column with each observation's error variance, which adds to the nugget"),
    Option("trend", "KIND", "the unknown mean: constant, or linear", values.choice("constant", "linear"), "constant"),
    Option("covariates", "A,B", "columns on which the mean depends linearly", values.several(values.text, 0), ()),
]
# A command that lists this option keeps checkpoints beside its output, and stops at one when it is signalled.
RESUME = Option("resume", None, "go on from the checkpoint of a run that was stopped, if any", values.switch, False)

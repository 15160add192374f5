"""Draw the fields in a file, or the sparsity pattern of a stored covariance.

grfmpi plot field.h5 -o field.png
grfmpi plot sst.nc --value sst --select time=1998-01 -o winter.png
grfmpi plot obs.csv --value windspeed -o data.png
"""

from typing import TYPE_CHECKING, Any

from grfmpi.cli.options import declarations as options
from grfmpi.cli.options import values
from grfmpi.cli.options.declarations import Outcome
from grfmpi.cli.options.option import Option

if TYPE_CHECKING:
    from grfmpi.parallel.stack import Comm


class Options(options.CoordinateOptions):
    file = Option(
        "FILE", "an output of grfmpi, or any input", values.text, required=True, positional=True, is_input=True
    )
    value = Option(
        "NAME", "the column or field to draw (default: mean and sd, or the first samples or modes)", values.text
    )
    first = Option("N", "the index of the first sample or mode to draw, from 0", values.whole(0), 0)
    stations = Option(
        "FILE", "mark these points (default: the observations that a map records)", values.text, is_input=True
    )
    view = Option(
        "AZIMUTH,ELEVATION",
        "the degrees from which a surface is seen (default: -60,30)",
        values.several(values.number, 2, 2),
    )
    output = options.required_output((".png", ".pdf", ".svg", ".jpg", ".jpeg"), "the picture")


def run(settings: Options, comm: "Comm") -> Outcome:
    """Collective; rank 0 draws."""
    from grfmpi.cli.options.files import coordinates_of, with_stations
    from grfmpi.io.atomic import write_on_first_rank
    from grfmpi.plotting.pictures import picture_of, save_picture

    coordinates = coordinates_of(settings)
    # A config file's value names a column of the observations, which outputs do not have.
    choice: dict[str, Any] = {"value": settings.value, "insist": bool(settings.typed("value")), "first": settings.first}
    choice["view"] = settings.view and tuple(settings.view)
    if stations := settings.stations:
        choice["marked"] = lambda sites: with_stations(sites, settings.file, stations, coordinates)
    write_on_first_rank(
        settings.output,
        comm,
        lambda file: save_picture(picture_of(settings.file, coordinates, **choice), file, settings.output),
    )
    return Outcome(f"Wrote {settings.output}.")

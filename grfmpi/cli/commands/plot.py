"""Draw the fields in a file, or the pattern of a stored covariance.

grfmpi plot field.h5 -o field.png
grfmpi plot obs.csv --value windspeed -o data.png
"""

from typing import Any

from grfmpi.cli.options import declarations as options
from grfmpi.cli.options import values
from grfmpi.cli.options.declarations import Option, Outcome

OPTIONS = [
    Option("file", "FILE", "an output of grfmpi, or a table", required=True, positional=True, is_input=True),
    Option("value", "NAME", "the column or field to draw (default: mean and sd, or the first samples or modes)"),
    Option("first", "N", "the number of the first sample or mode to draw", values.whole(0), 0),
    *options.COORDINATES,
    options.output((".png", ".pdf", ".svg", ".jpg", ".jpeg"), "the picture"),
    options.CONFIG,
]


def run(settings: Any, comm: Any) -> Outcome:
    """Collective; rank 0 draws."""
    from grfmpi.cli.options.places import coordinates_of
    from grfmpi.io.atomic import write_on_first_rank
    from grfmpi.plotting.pictures import picture_of, save_picture

    coordinates = coordinates_of(settings)
    # A config file's value names a column of the observations, which outputs do not have.
    choice = {"value": settings.value, "insist": bool(settings.typed("value")), "first": settings.first}
    write_on_first_rank(
        settings.output,
        comm,
        lambda file: save_picture(picture_of(settings.file, coordinates, **choice), file, settings.output),
    )
    return Outcome(f"Wrote {settings.output}.")

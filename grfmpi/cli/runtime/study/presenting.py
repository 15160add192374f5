"""A scaling study as a table and as a plot."""

import csv
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure

from grfmpi.cli.commands.scaling import Options
from grfmpi.cli.runtime.study.rows import OTHER, Row
from grfmpi.io.paths import as_path, explaining, writable
from grfmpi.io.tables.spreadsheets import as_text, quoting_for

_CROWDED = "* more ranks than cores: the counts hold, but the times say nothing about scaling"
_CURVES = {
    "total": "seconds, whole command",
    "efficiency": "efficiency",
    "peak_mb": "peak memory of a rank, MB",
    "balance": "most numbers on a rank / mean",
    "sent_mb": "most sent by a rank, MB",
}


def tabulate(rows: Sequence[Row]) -> str:
    """The table, for a terminal."""
    lines = [["domain", "points", "ranks", *rows[0].seconds, "total", "efficiency", "balance"]]
    lines[0] += ["peak MB", "sent MB", "messages"]
    for row in rows:
        times = [f"{seconds:.2f}" for seconds in (*row.seconds.values(), row.total)]
        ratios = [f"{row.efficiency:.2f}", "-" if row.balance is None else f"{row.balance:.3f}"]
        counts = [f"{row.peak_mb:,.0f}", f"{row.sent_mb:,.1f}", f"{row.messages:,}"]
        lines.append(
            [row.domain or "-", f"{row.points:,}", f"{'*' * row.crowded}{row.ranks}", *times, *ratios, *counts]
        )
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    table = ["  ".join(map(str.rjust, line, widths)) for line in lines]
    notes = ["Times are in seconds. Memory and traffic are those of the rank that has most."]
    return "\n".join(table + notes + [_CROWDED] * any(row.crowded for row in rows))


def write_outputs(rows: Sequence[Row], settings: Options) -> None:
    """The plot, and on request the table."""
    figure = draw(rows, f"{'Weak' if settings.weak else 'Strong'} scaling of grfmpi {settings.command}")
    _write_atomically(settings.output, lambda file: figure.savefig(file, dpi=130))
    if settings.table:
        _write_atomically(settings.table, lambda file: _write_csv(file, rows))


def _write_atomically(path: str, write: Callable[[Path], object]) -> None:
    target = writable(path)
    with explaining("write", path), tempfile.TemporaryDirectory(".part", ".", target.parent) as folder:
        write(file := Path(folder, f"output{as_path(path).suffix.lower()}"))
        os.replace(file, target)


def _write_csv(file: Path, rows: Sequence[Row]) -> None:
    records = [
        {"domain": as_text(row.domain), "points": row.points, "ranks": row.ranks, "oversubscribed": int(row.crowded)}
        | {f"{stage}_seconds": round(seconds, 4) for stage, seconds in (row.seconds | {"total": row.total}).items()}
        | {name: getattr(row, name) for name in ("efficiency", "balance", "peak_mb", "sent_mb", "messages")}
        for row in rows
    ]
    with file.open("w", newline="", encoding="utf-8", errors="backslashreplace") as stream:
        writer = csv.DictWriter(stream, list(records[0]), quoting=quoting_for(row.domain for row in rows))
        writer.writeheader()
        writer.writerows(records)


def draw(rows: Sequence[Row], title: str) -> Figure:
    """Each run's time by stage, and five figures against the ranks."""
    figure = Figure((max(14, 0.4 * len(rows) + 6), 8), layout="constrained")
    axes = figure.subplot_mosaic([["stages", "stages", "stages", "total"], [*list(_CURVES)[1:]]])
    figure.suptitle(title, parse_math=False)
    _draw_stages(axes["stages"], rows)
    for name, label in _CURVES.items():
        _draw_curves(axes[name], rows, name)
        axes[name].set_title(label)
    if any(row.series for row in rows):
        for text in axes["total"].legend(*_named_lines(axes["total"], rows), fontsize="small").texts:
            text.set_parse_math(False)
    if any(row.crowded for row in rows):
        figure.supxlabel(f"Hollow marks, {_CROWDED}", fontsize="medium")
    return figure


def _named_lines(axes: Any, rows: Sequence[Row]) -> tuple[list[Any], list[str]]:
    return [line for line in axes.lines if line.get_gid() == "series"], list(dict.fromkeys(r.series for r in rows))


def _draw_stages(axes: Any, rows: Sequence[Row]) -> None:
    places, tops = range(len(rows)), [0.0] * len(rows)
    colours = [colormaps["tab20"](shade) for shade in (*range(0, 20, 2), *range(1, 20, 2)) if shade not in (14, 15)]
    for number, stage in enumerate(rows[0].seconds):
        heights = [row.seconds[stage] for row in rows]
        colour = "0.8" if stage == OTHER else colours[number % len(colours)]
        axes.bar(places, heights, 0.7, bottom=tops, color=colour, label=stage)
        tops = [top + height for top, height in zip(tops, heights, strict=True)]
    labels = [f"{row.ranks}{'*' * row.crowded}\n{row.domain[-16:]}" for row in rows]
    axes.set_xticks(places, labels, parse_math=False, fontsize="small")
    axes.set(title="seconds by stage", xlabel="ranks", ylim=(0, 1.05 * max(tops)))
    handles, names = axes.get_legend_handles_labels()
    axes.legend(handles[::-1], names[::-1], loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)


def _draw_curves(axes: Any, rows: Sequence[Row], name: str) -> None:
    for number, series in enumerate(dict.fromkeys(row.series for row in rows)):
        shown = [row for row in rows if row.series == series and getattr(row, name) is not None]
        ranks, figures, colour = [row.ranks for row in shown], [getattr(row, name) for row in shown], f"C{number}"
        axes.plot(ranks, figures, color=colour, gid="series")
        faces = ["white" if row.crowded else colour for row in shown]
        axes.scatter(ranks, figures, c=faces, edgecolors=colour, zorder=3, clip_on=False)
        if name == "total":  # what an efficiency of 1 would give
            axes.plot(ranks, [row.total * row.efficiency for row in shown], ":", color=colour)
    ticks = sorted({row.ranks for row in rows})
    axes.set_xscale("log", base=2)
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_xlabel("ranks" + " (dotted: ideal)" * (name == "total"))
    axes.grid(alpha=0.3)
    if name == "total":
        axes.set_yscale("log")
        for set_format in (axes.yaxis.set_major_formatter, axes.yaxis.set_minor_formatter):
            set_format(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "1235" else "")
    elif name == "balance":
        axes.set_ylim(0.99, max(axes.get_ylim()[1], 1.1))
    else:
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])

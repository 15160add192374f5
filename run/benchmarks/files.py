"""Reading and writing: what ten times the cells cost in time and in memory."""

import json
import tempfile
from collections.abc import Iterator

from common import Row, missing_peer, timed_python

# Each figure is the best of three, after a tiny run that loads the libraries. Memory is the peak that Python and
# NumPy allocate, which leaves out the buffers of the formats' own libraries.
_WRITE_AND_READ = """
import json, sys, time, tracemalloc
import numpy as np
from grfmpi.domains.grid import grid_coordinates
from grfmpi.io.results import Results, write_results
from grfmpi.io.sites import Coordinates, Sites, domain_at, read_sites
from grfmpi.parallel.layout import Layout
from grfmpi.parallel.stack import MPI

file, rows = sys.argv[1], int(sys.argv[2])

def figures(rows):
    x, y = grid_coordinates([100, rows], [(0, 99), (0, rows - 1)])
    table = {"x": x, "y": y, "mean": np.random.default_rng(0).normal(size=len(x))}
    listed = list(zip(*(column.tolist() for column in table.values())))
    if file.endswith(".dat"):
        np.savetxt(file, listed, header="Title\\n3\\nx\\ny\\nmean", comments="")
    elif file.endswith(".geojson"):
        points = [{"type": "Point", "coordinates": [a, b / rows]} for a, b, _ in listed]
        points = [{"geometry": point, "properties": {"mean": row[2]}} for point, row in zip(points, listed)]
        json.dump({"type": "FeatureCollection", "features": points}, open(file, "w"))
    elif file.endswith(".parquet"):
        import pyarrow.parquet
        pyarrow.parquet.write_table(pyarrow.table(table), file)
    elif file.endswith(".xlsx"):
        import openpyxl
        book = openpyxl.Workbook(write_only=True)
        list(map(book.create_sheet().append, [list(table), *listed]))
        book.save(file)

    def work():
        if not file.endswith((".dat", ".geojson", ".parquet", ".xlsx")):
            sites, layout = Sites(domain_at([x, y], None)), Layout.in_runs(MPI.COMM_WORLD, len(x))
            write_results(file, Results("prediction", sites, layout, {"mean": table["mean"]}))
        return np.abs(read_sites(file, Coordinates(), ["mean"]).data["mean"].sum() - table["mean"].sum())

    def timed():
        start = time.process_time()
        work()
        return time.process_time() - start

    seconds = min(timed() for _ in range(3))
    tracemalloc.start()
    miss, peak = work(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"seconds": seconds, "mb": peak / 1e6, "miss": miss}

figures(2)
print(json.dumps([figures(rows), figures(10 * rows)]))
"""
# The extension, what is done with it, the package that it needs, and the rows of 100 cells in the smaller grid.
_CASES = [
    ("csv", "written and read", "numpy", 200),
    ("nc", "written and read", "netCDF4", 2000),
    ("tif", "written and read", "rasterio", 2000),
    ("asc", "written and read", "numpy", 300),
    ("vtu", "written and read", "meshio", 300),
    ("dat", "GSLIB, read", "numpy", 200),
    ("xlsx", "read", "python_calamine", 60),
    ("parquet", "read", "pyarrow", 1000),
    ("geojson", "read", "numpy", 100),
]


def rows(quick: bool) -> Iterator[Row]:
    """Each format against itself at a tenth of the size."""
    for extension, what, package, count in _CASES:
        count = 5 if quick else count
        case = f".{extension}, {what}: {1000 * count:,} points"
        if missing := missing_peer(case, package):
            yield missing
            continue
        with tempfile.TemporaryDirectory() as folder:
            small, large = json.loads(timed_python(1, "-c", _WRITE_AND_READ, f"{folder}/a.{extension}", count)[1])
        yield Row(
            case,
            f"{large['seconds']:.2f} s, {large['mb']:.0f} MB",
            "itself on a tenth",
            f"{large['seconds'] / small['seconds']:.1f} in time, {large['mb'] / small['mb']:.1f} in memory",
            f"sum of values off by {large['miss']:.0e}",
        )

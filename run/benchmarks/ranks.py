"""What a rank holds and sends on more and more ranks. Counts, so the ranks may outnumber the cores."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from common import Row, timed_python

# A rank's peak counts shared pages too, so a thread watches the two kinds apart.
_WATCHED = """
import re, sys, threading, time
from pathlib import Path
from grfmpi.cli.main import main

def megabytes(file, key):
    return int(re.search(key + r":\\s*(\\d+)", Path(file).read_text())[1]) * 1024 / 1e6

def watch():
    while True:
        peaks[0] = max(peaks[0], megabytes("/proc/self/status", "RssAnon"))
        peaks[1] = max(peaks[1], megabytes("/proc/meminfo", "Shmem") - shared_before)
        time.sleep(0.005)

peaks, shared_before = [0.0, 0.0], megabytes("/proc/meminfo", "Shmem")
threading.Thread(target=watch, daemon=True).start()
status = main(sys.argv[1:])
from mpi4py.MPI import COMM_WORLD, MAX
peaks = [COMM_WORLD.allreduce(peak, MAX) for peak in list(peaks)]
if COMM_WORLD.rank == 0:
    print(*peaks)
sys.exit(status)
"""


def rows(quick: bool) -> Iterator[Row]:
    """Set-up and 16 samples for ν = ½ and length 1. Each figure is that of the rank that has most."""
    for ranks, level in [(2, 2), (8, 3)] if quick else [(2, 7), (4, 7), (8, 7), (16, 7), (4, 8), (16, 9)]:
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "report.json")
            options = ("--domain", f"sphere:{level}", "--samples", 16, "-o", Path(folder, "field.h5"), "--report", file)
            own, shared = map(float, timed_python(ranks, "-c", _WATCHED, "sample", *options)[1].split()[-2:])
            report = json.loads(file.read_text())
        entries = report["nnz_by_rank"]
        held = f"{own:.0f} MB per rank, and {shared:.0f} MB shared"
        sent = f"{max(report['sent_bytes_by_rank']) / 1e6:.1f} MB sent in {max(report['messages_by_rank']):,} messages"
        balance = f"{max(entries):,} nonzeros, {max(entries) * ranks / sum(entries):.3f} of their mean"
        yield Row(f"sphere:{level}, {ranks} rank(s)", f"{held}; {sent}", "", balance, f"error {report['error']:.1e}")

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

def watch():
    while True:
        own = int(re.search(r"RssAnon:\\s*(\\d+)", Path("/proc/self/status").read_text())[1]) * 1024
        mapped = [line.split()[0].split("-") for line in open("/proc/self/maps") if "memfd:grfmpi" in line]
        shared = sum(int(end, 16) - int(start, 16) for start, end in mapped)
        peaks[:] = max(peaks[0], own / 1e6), max(peaks[1], shared / 1e6)
        time.sleep(0.02)

peaks = [0.0, 0.0]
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
    for ranks, level in [(2, 2), (8, 3)] if quick else [(2, 7), (4, 7), (16, 7), (1, 8), (4, 8), (16, 8)]:
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "report.json")
            options = ("--domain", f"sphere:{level}", "--samples", 16, "-o", Path(folder, "field.h5"), "--report", file)
            own, shared = map(float, timed_python(ranks, "-c", _WATCHED, "sample", *options)[1].split()[-2:])
            report = json.loads(file.read_text())
        numbers, flops = report["numbers_by_rank"], report["flops_by_rank"]
        held = f"{own:.0f} MB per rank, and {shared:.0f} MB shared"
        sent = f"{max(report['sent_bytes_by_rank']) / 1e6:.1f} MB sent in {max(report['messages_by_rank']):,} messages"
        balance = (
            f"{max(numbers):,} numbers of T, {max(numbers) * ranks / sum(numbers):.3f} of their mean; "
            f"{max(flops) / 1e9:.2f} Gflop, {max(flops) * ranks / sum(flops):.3f} of their mean, "
            f"and {sum(flops) / 1e9:.1f} in all"
        )
        accuracy = (
            f"error {report['error']:.1e}, distortion {report['distortion']:.3f}; "
            f"R has {report['nnz_per_row']:.2f} nonzeros per row, and a sample takes {report['iterations']} product(s)"
        )
        yield Row(f"sphere:{level}, {ranks} rank(s)", f"{held}; {sent}", "", balance, accuracy)

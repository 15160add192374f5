import csv
import json
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from ranks import ENVIRONMENT, run_script

from grfmpi.cli.runtime.study.plan import Trial, grown
from grfmpi.cli.runtime.study.presenting import draw, tabulate, write_outputs
from grfmpi.cli.runtime.study.rows import rows_of


def report(points, ranks, total):
    by_rank = {"nnz_by_rank": [30, *[10] * (ranks - 1)], "peak_mb_by_rank": [5, 9][:ranks]}
    by_rank |= {"sent_bytes_by_rank": [2e6] * ranks, "messages_by_rank": [7] * ranks}
    return {"points": points, "ranks": ranks, "cores": 2, "total_seconds": total, "seconds": {"work": 3.0}} | by_rank


def test_efficiency_balance_and_the_mark_of_crowding():
    runs = [("a$", 100, 2, 8.0), ("a$", 100, 4, 5.0), ("b", 400, 8, 16.0)]
    reports = {Trial(name, ranks, (), ""): report(points, ranks, total) for name, points, ranks, total in runs}
    rows = rows_of(reports, weak=False)
    assert [row.efficiency for row in rows] == pytest.approx([1, 0.8, 1])
    assert rows_of(reports, weak=True)[2].efficiency == pytest.approx(0.5)
    assert (rows[1].balance, rows[1].seconds, rows[1].peak_mb) == (2, {"work": 3, "other": 2}, 9)
    assert [line.split()[2] for line in tabulate(rows).splitlines()[1:4]] == ["2", "*4", "*8"]
    bars = draw(rows, "$").axes[0].patches
    assert max(bar.get_y() + bar.get_height() for bar in bars) == 16


def test_a_domains_name_stays_text_in_the_table(tmp_path):
    rows = rows_of({Trial(name, 2, (), ""): report(100, 2, 8.0) for name in ("=1+2.csv", "a;=b.csv")}, weak=False)
    write_outputs(rows, SimpleNamespace(weak=False, command="", output=tmp_path / "a.png", table=tmp_path / "a.csv"))
    first, second = (tmp_path / "a.csv").read_text().splitlines()[1:]
    assert first.startswith('"\'=1+2.csv",100,2,') and second.startswith('"a;=b.csv",100,2,')


def test_a_domain_grows_with_the_ranks():
    assert [grown(name, 16) for name in ("sphere:3", "curve:3", "grid:10x20")] == ["sphere:5", "curve:7", "grid:40x80"]


@pytest.mark.parametrize(
    "words, message",
    [
        ("", "Missing --domain"),
        ("--domain sphere:1 --ranks 0", "at least 1"),
        ("--domain a.csv --weak", "one --domain for each"),
        ("--domain sphere:1,sphere:2,sphere:3 --weak", "Name one for each"),
        ("--domain sphere:1 --command info", "must run one of"),
        ("--domain sphere:1 --command 'sample --lenght 1'", "Did you mean --length?"),
        ("--domain sphere:1 --command 'sample -o a.h5'", "Leave --output out"),
        ("--domain sphere:1 --command 'sample \"'", "no closing quotation"),
        ("--domain sphere:1 --launcher no-such-launcher", "no program"),
    ],
)
def test_a_bad_study_is_refused_before_any_run(grfmpi, words, message):
    assert message in grfmpi(f"scaling --ranks 1,2 -o a.png {words}", 2)
    assert not list(Path().iterdir())


def test_a_study_runs_starts_no_mpi_itself_and_survives_a_failed_run(grfmpi, monkeypatch):
    for name, value in ENVIRONMENT.items():
        monkeypatch.setenv(name, value)
    line = "scaling --weak --domain sphere:2 --ranks 1,3 -o a.png --table a.csv -log_view"
    source = (
        "import sys; from grfmpi.cli.main import main; assert not main(sys.argv[1:]) and 'mpi4py' not in sys.modules"
    )
    assert "efficiency" in run_script(1, source, *line.split())
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert [(row["points"], row["ranks"]) for row in rows] == [("96", "1"), ("384", "3")]
    assert rows[1]["oversubscribed"] == "1" or len(os.sched_getaffinity(0)) > 2
    assert float(rows[0]["sent_mb"]) == 0 < float(rows[1]["sent_mb"])
    (log,) = Path("a.png.runs").glob("*-on-3-*.log")
    stages = json.loads(log.with_suffix(".json").read_text())["seconds"]
    assert {"entries", "sample", "write"} <= set(stages) and all(f" {stage}: " in log.read_text() for stage in stages)
    assert {file.suffix for file in log.parent.iterdir()} == {".log", ".json"}

    Path("a.png").unlink()
    said = grfmpi(f"{line} --resume --ranks 1,3,2 --domain sphere:2,sphere:3,none.csv", 2)
    assert said.count("running") == 1 and "Cannot read none.csv" in said and "384" in said
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")

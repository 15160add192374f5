"""The figures of a scaling study, from its runs' reports."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from grfmpi.cli.runtime.study.plan import Trial

OTHER = "other"


@dataclass(frozen=True)
class Row:
    """One run. Memory and traffic are those of the rank that has most.

    Attributes:
        series: the runs that are compared with each other share it.
        seconds: by stage; the last stage is all that the others leave of `total`, such as start-up.
        efficiency: work per second and rank, over that of the series' first run.
        balance: the most numbers of T and R on a rank, over their mean; None where the report counts none.
    """

    series: str
    domain: str
    points: int
    ranks: int
    cores: int
    seconds: dict[str, float]
    total: float
    efficiency: float
    balance: float | None
    peak_mb: float
    sent_mb: float
    messages: int

    @property
    def crowded(self) -> bool:
        """Whether ranks shared cores, so that the times say nothing about scaling."""
        return self.ranks > self.cores


def _numbers_by_rank(report: Mapping[str, Any]) -> list[int]:
    counted = filter(None, (report.get("numbers_by_rank"), report["nnz_by_rank"]))
    return [sum(counts) for counts in zip(*counted, strict=True)]


def rows_of(reports: Mapping[Trial, Mapping[str, Any]], weak: bool) -> list[Row]:
    """A row for each report. They must come with rising ranks within each series."""
    stages = list(dict.fromkeys(stage for report in reports.values() for stage in report["seconds"]))
    first_rate: dict[str, float] = {}
    rows = []
    for trial, report in reports.items():
        series, total, entries = "" if weak else trial.domain, report["total_seconds"], _numbers_by_rank(report)
        rate = report["points"] / (report["ranks"] * total)
        seconds = {stage: report["seconds"].get(stage, 0.0) for stage in stages}
        rows.append(
            Row(
                series,
                trial.domain,
                report["points"],
                report["ranks"],
                report["cores"],
                seconds | {OTHER: max(total - sum(seconds.values()), 0.0)},
                total,
                rate / first_rate.setdefault(series, rate),
                max(entries) * len(entries) / sum(entries) if entries and sum(entries) else None,
                max(report["peak_mb_by_rank"]),
                max(report["sent_bytes_by_rank"]) / 1e6,
                max(report["messages_by_rank"]),
            )
        )
    return rows

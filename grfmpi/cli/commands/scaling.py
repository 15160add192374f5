"""Time a command on several numbers of ranks, and make a table and a plot.

grfmpi scaling --domain sphere:7,sphere:8 --ranks 1,2,4,8 -o strong.png
grfmpi scaling --weak --domain sphere:7 --ranks 1,4,16 --submit "sbatch --exclusive" -o weak.png
grfmpi scaling --command "krige obs.csv --value v --config model.toml" --domain sphere:8 --ranks 1,2 -o krige.png
"""

from typing import Any

from grfmpi.cli.options import declarations as options
from grfmpi.cli.options import values
from grfmpi.cli.options.declarations import Option, Outcome

WITHOUT_MPI = True
OPTIONS = [
    Option("ranks", "N,N", "the numbers of ranks", values.several(values.whole(1, 2**31 - 1)), required=True),
    Option(
        "domain",
        "WHERE,WHERE",
        "the sizes: the command's --domain, or --at, or what stands for {} in it",
        values.several(values.text),
        is_input=True,
    ),
    Option("weak", None, "take one domain for each number of ranks, or let one grow with them", values.switch, False),
    Option("command", "WORDS", "what to time, with no output", default="sample --samples 16 --seed 1"),
    Option("launcher", "WORDS", "what starts the ranks, given -n N, such as srun --mpi=pmix", default="mpiexec"),
    Option("submit", "WORDS", "make each run a SLURM job, with sbatch and its options, and wait for them"),
    Option("resume", None, "keep the runs that an earlier study with this output has finished", values.switch, False),
    options.output((".png", ".pdf", ".svg"), "the plot"),
    Option("table", "FILE", "also write the table as CSV", extensions=(".csv",)),
    options.CONFIG,
]


def run(settings: Any, petsc_words: list[str]) -> Outcome:
    """Launches the runs, and starts no MPI itself."""
    from grfmpi.base.checks import InputError
    from grfmpi.cli.runtime.study.launching import Launcher
    from grfmpi.cli.runtime.study.plan import plan_trials
    from grfmpi.cli.runtime.study.presenting import tabulate, write_outputs
    from grfmpi.cli.runtime.study.rows import rows_of

    trials = plan_trials(settings, petsc_words)
    launcher = Launcher(settings)
    reports = launcher.reports_of(trials)
    failed = [trial for trial in trials if trial not in reports]
    if not reports:
        raise InputError(launcher.failure_of(failed[0]))
    rows = rows_of(reports, settings.weak)
    write_outputs(rows, settings)
    if failed:
        print(tabulate(rows), flush=True)
        raise InputError(f"{settings.output} lacks {len(failed)} of the runs. {launcher.failure_of(failed[0])}")
    return Outcome(f"{tabulate(rows)}\nWrote {settings.output}. The runs' reports and logs are in {launcher.folder}.")

"""Time a command on several numbers of ranks, and make a table and a plot.

grfmpi scaling --domain sphere:7,sphere:8 --ranks 1,2,4,8 -o strong.png
grfmpi scaling --weak --domain sphere:7 --ranks 1,4,16 --submit "sbatch --exclusive" -o weak.png
grfmpi scaling --command "krige obs.csv --value v --config model.toml" --domain sphere:8 --ranks 1,2 -o krige.png
"""

from grfmpi.cli.options import values
from grfmpi.cli.options.declarations import Outcome, required_output
from grfmpi.cli.options.option import Option
from grfmpi.cli.options.settings import Settings

WITHOUT_MPI = True


class Options(Settings):
    ranks = Option("N,N", "the numbers of ranks", values.several(values.whole(1, 2**31 - 1)), required=True)
    domain = Option(
        "WHERE,WHERE",
        "the problem sizes: each becomes the timed command's --domain or --at, or replaces {} in it",
        values.several(values.text),
        is_input=True,
    )
    weak = Option(
        None, "weak scaling: one domain for each number of ranks, or one that grows with them", values.switch, False
    )
    command = Option("WORDS", "the command to time, without -o", values.text, "sample --samples 16 --seed 1")
    launcher = Option("WORDS", "what starts the ranks, given -n N, such as srun --mpi=pmix", values.text, "mpiexec")
    submit = Option("WORDS", "sbatch and its options, to make each run a SLURM job and wait for them", values.text)
    table = Option("FILE", "also write the table as CSV", values.text, extensions=(".csv",))
    output = required_output((".png", ".pdf", ".svg"), "the plot")
    resume = Option(None, "keep the runs that an earlier study with this output has finished", values.switch, False)


def run(settings: Options, petsc_words: list[str]) -> Outcome:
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

"""Making a study's runs, here one after the other or as SLURM jobs, and reading their reports."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from grfmpi.base.checks import InputError
from grfmpi.cli.commands.scaling import Options
from grfmpi.cli.runtime.study.plan import Trial, split_words
from grfmpi.io.paths import as_path, explaining


class Launcher:
    """Runs trials. Each has a report and a log in `folder`, under a name that its command and config file decide."""

    def __init__(self, settings: Options) -> None:
        self.folder = Path(f"{as_path(settings.output)}.runs")
        self._launcher = split_words(settings.launcher, "--launcher")
        self._submit = split_words(settings.submit or "", "--submit")
        self._resume = settings.resume
        self._config = as_path(settings.config).read_bytes() if settings.config else b""
        program, label = (self._submit[0], "--submit") if self._submit else (self._launcher[0], "--launcher")
        if shutil.which(program) is None:
            raise InputError(f"There is no program {program!r} here. Load its module, or change {label}.")
        with explaining("write", self.folder):
            self.folder.mkdir(exist_ok=True)

    def reports_of(self, trials: Sequence[Trial]) -> dict[Trial, dict[str, Any]]:
        """The reports of those trials that succeed."""
        self._run([trial for trial in trials if not (self._resume and self._report(trial))])
        # The first use of a hot loop compiles it, which would make that run look slow and the others fast.
        self._run([trial for trial in trials if self._report(trial).get("compile_seconds")])
        return {trial: report for trial in trials if (report := self._report(trial))}

    def failure_of(self, trial: Trial) -> str:
        """What became of a trial that has no report."""
        log, said = self._file(trial, ".log"), []
        with suppress(OSError):
            said = [line.strip() for line in log.read_text(errors="replace").splitlines() if re.search(r"\w", line)]
        ours = [line.removeprefix("grfmpi: error: ") for line in said if line.startswith("grfmpi: error: ")]
        return f"The run of {trial} failed ({(ours or said or ['it said nothing'])[0].rstrip('.')}). See {log}."

    def _file(self, trial: Trial, extension: str) -> Path:
        stamp = zlib.crc32(os.fsencode(shlex.join([*self._launcher, *trial.words])) + self._config)
        label = re.sub(r"\W+", "-", trial.domain[-40:], flags=re.ASCII).strip("-") or trial.words[0]
        return self.folder / f"{label}-on-{trial.ranks}-{stamp:08x}{extension}"

    def _report(self, trial: Trial) -> dict[str, Any]:
        try:
            return dict(json.loads(self._file(trial, ".json").read_text(encoding="utf-8")))
        except (OSError, ValueError):
            return {}

    def _run(self, trials: Sequence[Trial]) -> None:
        waiting: list[subprocess.Popen[bytes]] = []
        try:
            for trial in trials:
                print(f"grfmpi: {'submitting' if self._submit else 'running'} {trial}", file=sys.stderr, flush=True)
                waiting.append(self._start(trial))
                if not self._submit:
                    waiting[-1].wait()
                    self._remove_output(trial)
            for trial, process in zip(trials, waiting, strict=True):
                process.wait()
                self._remove_output(trial)
        finally:
            for process in waiting:  # a submitted job outlives its sbatch, and --resume finds its report
                process.terminate()
                process.wait()

    def _remove_output(self, trial: Trial) -> None:
        self._file(trial, trial.extension).unlink(missing_ok=True)
        shutil.rmtree(self._file(trial, f"{trial.extension}.checkpoint"), ignore_errors=True)

    def _start(self, trial: Trial) -> "subprocess.Popen[bytes]":
        output, report, log = (self._file(trial, end).absolute() for end in (trial.extension, ".json", ".log"))
        words = [*self._launcher, "-n", str(trial.ranks), sys.executable, "-m", "grfmpi", *trial.words]
        words += ["-o", str(output), "--report", str(report)]
        if self._submit:
            job = ["--job-name=grfmpi-scaling", f"--ntasks={trial.ranks}", f"--output={str(log).replace('%', '%%')}"]
            words = [*self._submit, "--wait", "--quiet", "--open-mode=append", *job, f"--wrap={shlex.join(words)}"]
        with explaining("write", log):
            self._remove_output(trial)
            for stale in (report, log):
                stale.unlink(missing_ok=True)
            with log.open("ab") as stream:
                # os.environ lacks what an MPI in this process may have set, and what would mislead the new one.
                return subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=stream, stderr=stream, env=os.environ)

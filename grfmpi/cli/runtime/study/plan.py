"""Which runs a scaling study makes."""

import math
import re
import shlex
from dataclasses import dataclass

from grfmpi.base.checks import InputError
from grfmpi.cli.commands.scaling import Options
from grfmpi.cli.options.parsing import Request, UsageError, find_commands, parse

_PLACEHOLDER = "{}"
_NAMING_A_SIZE = {"domain", "covariance", "config"}
_SET_BY_THE_STUDY = ("output", "report", "resume")


@dataclass(frozen=True)
class Trial:
    """One run: grfmpi's `words` on `ranks` ranks. Its output needs the `extension`; `domain` may be empty."""

    domain: str
    ranks: int
    words: tuple[str, ...]
    extension: str

    def __str__(self) -> str:
        return f"{self.domain or self.words[0]} on {self.ranks} rank{'s' * (self.ranks != 1)}"


def split_words(text: str, label: str) -> list[str]:
    """`text` as a shell would split it."""
    try:
        return shlex.split(text)
    except ValueError as error:
        raise InputError(f"{label} is not understood: {str(error).lower()}.") from None


def plan_trials(settings: Options, petsc_words: list[str]) -> list[Trial]:
    """The runs, domain by domain and with rising ranks."""
    words = split_words(settings.command, "--command")
    request = _timed_request(words)
    takes = {option.name: option for option in request.command.Options.declared()}
    if settings.config and "config" not in request.typed:
        words += ["--config", settings.config]
    if settings.domain and not any(_PLACEHOLDER in word for word in words):
        size = next((name for name in ("domain", "at") if name in takes), None)
        if size is None:
            raise InputError(f"{request.name} has no --domain. Write {_PLACEHOLDER} in --command where each one goes.")
        if size in request.typed:
            raise InputError(f"--domain, and --{size} in --command, do not go together. Remove one.")
        words += [f"--{size}", _PLACEHOLDER]
    elif not (settings.domain or settings.config or _NAMING_A_SIZE & set(request.typed)) and "domain" in takes:
        raise InputError("Missing --domain: the sizes to time, as in sphere:7,sphere:8.")
    extension = (takes["output"].extensions or [""])[0]
    return [
        Trial(domain, ranks, (*(word.replace(_PLACEHOLDER, domain) for word in words), *petsc_words), extension)
        for domain, ranks in dict.fromkeys(_pairs(settings))
    ]


def _timed_request(words: list[str]) -> Request:
    commands = {
        name: command
        for name, command in find_commands().items()
        if any(option.name == "report" for option in command.Options.declared())
    }
    if words[0] not in commands or {"-h", "--help"} & set(words):
        raise InputError(f"--command must run one of {', '.join(commands)}, not {shlex.join(words)}.")
    try:
        request = parse(words, commands)
    except UsageError as error:
        raise InputError(f"In --command: {error}") from None
    for name in (name for name in _SET_BY_THE_STUDY if name in request.typed):
        raise InputError(f"Leave --{name} out of --command: the study looks after its runs' files.")
    return request


def _pairs(settings: Options) -> list[tuple[str, int]]:
    domains, ranks = settings.domain or [""], settings.ranks
    if not settings.weak:
        return [(domain, count) for domain in domains for count in sorted(ranks)]
    if len(domains) == 1:
        domains = [grown(domains[0], count / min(ranks)) for count in ranks]
    if len(domains) != len(ranks):
        raise InputError(f"--weak has {len(ranks)} numbers of ranks, and {len(domains)} domains. Name one for each.")
    return sorted(zip(domains, ranks, strict=True), key=lambda pair: pair[1])


def grown(domain: str, factor: float) -> str:
    """The domain of the same kind that comes nearest to having `factor` times the points."""
    kind, _, size = domain.lower().partition(":")
    if kind in ("sphere", "curve") and size.isdecimal():
        return f"{kind}:{int(size) + round(math.log2(factor) / (2 if kind == 'sphere' else 1))}"
    if kind == "grid" and re.fullmatch(r"\d+(x\d+)*", size):
        counts = size.split("x")
        return "grid:" + "x".join(str(round(int(count) * factor ** (1 / len(counts)))) for count in counts)
    raise InputError("--weak needs one --domain for each number of ranks. Only a sphere, curve or grid can grow.")

"""From the words of a command line to a command, its options as typed, and PETSc's options."""

import argparse
import os
import pkgutil
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any, NoReturn

from grfmpi import __version__
from grfmpi.cli import commands as command_package
from grfmpi.cli.options.option import Option
from grfmpi.cli.options.settings import suggestion

# PETSc's other options all hold an underscore.
_PLAIN_PETSC_OPTIONS = {"-info", "-history", "-malloc", "-log", "-version"}
_EPILOG = "Run it alone or under mpiexec -n N. PETSc's own options, such as -ksp_monitor and -log_view, pass through."


class UsageError(Exception):
    """A command line that makes no sense."""


@dataclass
class Request:
    """A command, the options that were typed for it by name, and the words for PETSc."""

    name: str
    command: ModuleType
    typed: dict[str, Any]
    petsc_words: list[str]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def find_commands() -> dict[str, ModuleType]:
    """The modules of grfmpi/cli/commands, by the names of their commands."""
    names = [module.name for module in pkgutil.iter_modules(command_package.__path__)]
    return {name: import_module(f"{command_package.__name__}.{name}") for name in names}


def parse(words: Sequence[str], commands: Mapping[str, ModuleType]) -> Request:
    """Understand a command line. For --help and --version it prints, and raises SystemExit."""
    ours = {option.name for command in commands.values() for option in command.Options.declared()}
    own_words, petsc_words = _separate(words, ours, commands)
    if own_words and not own_words[0].startswith("-") and own_words[0] not in commands:
        guess = suggestion(own_words[0], commands)
        raise UsageError(f"There is no command {own_words[0]!r}.{guess} The commands are {', '.join(commands)}.")
    if own_words and own_words[0] in commands:
        _require_known(own_words[1:], own_words[0], commands[own_words[0]].Options.declared())
    if sum(word.partition("=")[0] == "--value" for word in own_words) > 1:
        raise UsageError("--value is given more than once. A run takes one column: run once for each.")
    typed = vars(_parser(commands).parse_args(own_words))
    name = typed.pop("<command>")
    return Request(
        name, commands[name], {key: value for key, value in typed.items() if value not in (None, [])}, petsc_words
    )


def _separate(words: Sequence[str], ours: Collection[str], commands: Collection[str]) -> tuple[list[str], list[str]]:
    """Our words, and PETSc's."""
    own: list[str] = []
    petsc: list[str] = []
    awaiting = ""
    for place, word in enumerate(words):
        if word == "--":
            return [*own, *words[place:]], petsc
        named = re.fullmatch(r"-[A-Za-z]\w+", word)
        if named and word[1:].replace("_", "-") not in ours and ("_" in word or word in _PLAIN_PETSC_OPTIONS):
            petsc.append(awaiting := word)
            continue
        if awaiting and _is_value_of(awaiting, word) and (own or word not in commands):
            petsc.append(word)
        elif re.match(r"-\.?\d", word) and own and re.fullmatch(r"--[\w-]+", own[-1]):
            own[-1] += f"={word}"  # argparse would take -1e3 for an option
        else:
            own.append(word)
        awaiting = ""
    return own, petsc


def _is_value_of(petsc_option: str, word: str) -> bool:
    if re.match(r"-[-A-Za-z]", word):
        return False
    return "file" in petsc_option or not (os.path.isfile(word) or word.lower().endswith((".csv", ".h5", ".nc")))


def _require_known(words: Sequence[str], command: str, options: Sequence[Option]) -> None:
    names = [option.name for option in options if not option.positional]
    for word in words[: words.index("--")] if "--" in words else words:
        flag = word.partition("=")[0]
        known = (
            flag in ("-h", "--help") or (flag == "-o" and "output" in names) or (flag[:2] == "--" and flag[2:] in names)
        )
        if re.match(r"--?[^\d.]", word) and not known:
            guess = suggestion(flag.lstrip("-"), names, "--")
            raise UsageError(f"There is no option {flag} of {command}.{guess} See grfmpi {command} --help.")


def _parser(commands: Mapping[str, ModuleType]) -> _Parser:
    description = "Simulate, krige and estimate Gaussian random fields, with a measured error."
    parser = _Parser("grfmpi", description=description, epilog=_EPILOG, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"grfmpi {__version__}")
    choices = parser.add_subparsers(title="commands", dest="<command>", metavar="COMMAND", required=True, prog="grfmpi")
    for name, command in commands.items():
        summary, _, example = str(command.__doc__).strip().partition("\n\n")
        subparser = choices.add_parser(
            name,
            help=summary,
            description=f"{summary}\n\n{example}",
            usage=_usage(name, command.Options.declared()),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        sections: dict[str | None, Any] = {None: subparser}
        for option in command.Options.declared():
            if (heading := command.Options.heading_of(option)) not in sections:
                sections[heading] = subparser.add_argument_group(heading)
            _add(sections[heading], option, option.name not in getattr(command, "UNSET_DIFFERS", ()))
    return parser


def _usage(name: str, options: Sequence[Option]) -> str:
    words = [f"grfmpi {name}"]
    for option in options:
        if option.positional:
            words.append(option.label if option.required else f"[{option.label}]")
        elif option.required:
            words.append(f"{'-o' if option.name == 'output' else option.label} {option.metavar}")
    return " ".join([*words, "[options]"])


def _add(parser: argparse.ArgumentParser, option: Option, default_applies: bool) -> None:
    """What is required, and the defaults, are settled later, together with the config file."""
    shown = f"{option.default:g}" if isinstance(option.default, float) else option.default
    text = (
        option.help + (f" (default: {shown})" if shown and default_applies and "(default:" not in option.help else "")
    ).replace("%", "%%")
    flags = ["-o"] * (option.name == "output") + [option.label]
    if option.positional:
        parser.add_argument(
            option.name, nargs="*" if str(option.metavar).endswith("...") else "?", metavar=option.metavar, help=text
        )
    elif option.metavar is None:
        parser.add_argument(*flags, dest=option.name, action="store_const", const=True, help=text)
    else:
        action = "append" if option.name in ("select", "missing") else "store"
        parser.add_argument(*flags, dest=option.name, action=action, metavar=option.metavar, help=text)

"""The options of one run: from the command line, or else the config file, or else the defaults."""

import difflib
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from grfmpi.cli.options import values
from grfmpi.cli.options.option import Option

_LAST_IN_HELP = ("output", "resume", "config", "report")


class Settings:
    """The values of a command's options. A subclass declares each as an `Option`, and inherits groups of them.

    Attributes:
        component: the [[component]] tables of the config file, if the command takes a model.
    """

    config = Option("FILE", "a TOML file with long options as keys; the command line wins", values.text, is_input=True)

    def __init__(self, typed: Mapping[str, Any], config: Mapping[str, Any], all_keys: Collection[str]) -> None:
        """`all_keys` are the options of all commands: the `config` file may hold those of the others."""
        self._options = {option.name: option for option in self.declared()}
        self._defaults = {name: option.default for name, option in self._options.items()}
        self._typed = {name: _read(self._options[name], raw, self._options[name].label) for name, raw in typed.items()}
        self._stored: dict[str, Any] = {}
        self._load(config, all_keys)
        for option in self._options.values():
            if option.required and not self.given(option.name):
                raise _refusal(f"Missing {'-o' if option.name == 'output' else option.label}: {option.help}.")

    @classmethod
    def declared(cls) -> list[Option[Any]]:
        """The options, in the order of the help: that of the bases, and then the class's own."""
        found = [getattr(cls, attribute) for attribute in dict.fromkeys(_attributes(cls))]
        places = {name: place for place, name in enumerate(_LAST_IN_HELP, 1)}
        return sorted(found, key=lambda option: places.get(option.name, -(option.required + option.positional)))

    @classmethod
    def heading_of(cls, option: Option[Any]) -> str | None:
        """Where the help lists an option: "model options", if a shared group of three or more first declares it."""
        group = next(base for base in reversed(cls.__mro__) if option.name.replace("-", "_") in vars(base))
        if group is cls or option.positional or sum(isinstance(item, Option) for item in vars(group).values()) < 3:
            return None
        return f"{group.__name__.removesuffix('Options').lower()} options"

    @classmethod
    def component_keys(cls) -> list[str]:
        """The options that a [[component]] may hold."""
        return []

    @property
    def component(self) -> list[dict[str, Any]]:
        return self._stored.get("component", [])

    def __getitem__(self, name: str) -> Any:
        """The value of the option that is typed as `name`."""
        return self._typed.get(name, self._stored.get(name, self._defaults[name]))

    def set_default(self, name: str, value: Any) -> None:
        """Give an option a default that is known only at run time."""
        self._defaults[name] = value

    def given(self, *names: str) -> list[str]:
        """Those of `names` that the user set, on the command line or in the config file."""
        return [name for name in names if name in self._typed or name in self._stored]

    def typed(self, *names: str) -> list[str]:
        """Those of `names` that the user set on the command line."""
        return [name for name in names if name in self._typed]

    def either(self, these: Iterable[str], those: Iterable[str], why: str) -> None:
        """Let only one of two groups of options count: the typed one, over the config file's. Refuse a tie."""
        groups = [self.given(*these), self.given(*those)]
        typed = [self.typed(*group) for group in groups]
        if not all(groups):
            return
        if all(typed) or not any(typed):
            first, second = (f"--{group[0]}" for group in (typed if all(typed) else groups))
            place = "" if all(typed) else f" in {self._typed['config']}"
            raise _refusal(f"{first} and {second}{place} do not go together: {why}. Remove one.")
        for name in groups[1] if typed[0] else groups[0]:
            del self._stored[name]

    def _load(self, config: Mapping[str, Any], all_keys: Collection[str]) -> None:
        path = self._typed.get("config", "")
        known = [*(key for key in all_keys if key != "config"), "component"]
        for key, raw in config.items():
            if isinstance(raw, dict):
                raise _refusal(f"{path}: [{key}] is not understood. Keys stand at the top, or below [[component]].")
            if key not in known:
                raise _refusal(f"{path}: there is no key {key!r}.{suggestion(key, known)} Keys are the long options.")
            if key == "component" and self.component_keys():
                self._stored[key] = _components(
                    raw, path, {name: self._options[name] for name in self.component_keys()}
                )
            elif key in self._options and key not in self._typed:
                self._stored[key] = _read(self._options[key], raw, f"{path}: {key}")


def suggestion(word: str, known: Iterable[str], prefix: str = "") -> str:
    """A question that names the nearest of `known` to a misspelt word, if any is near."""
    names = list(known)
    close = difflib.get_close_matches(word.lower(), names, 1) or [name for name in names if name.startswith(word)]
    return f" Did you mean {prefix}{close[0]}?" if close else ""


def _refusal(message: str) -> Exception:
    from grfmpi.base.checks import InputError  # it loads NumPy, which --help does without

    return InputError(message)


def _attributes(group: type) -> Iterator[str]:
    for base in group.__bases__:
        yield from _attributes(base)
    yield from (attribute for attribute, value in vars(group).items() if isinstance(value, Option))


def _components(tables: Any, path: str, options: Mapping[str, Option[Any]]) -> list[dict[str, Any]]:
    if not isinstance(tables, list) or not tables or not all(isinstance(table, dict) for table in tables):
        raise _refusal(f"{path}: write each term of a sum as a table that begins with [[component]].")
    for key in (key for table in tables for key in table if key not in options):
        advice = suggestion(key, options) or " Other keys must stand above the first [[component]]."
        raise _refusal(f"{path}: a [[component]] has no key {key!r}.{advice}")
    return [
        {key: _read(options[key], raw, f"{path}, component {number}: {key}") for key, raw in table.items()}
        for number, table in enumerate(tables, 1)
    ]


def _read(option: Option[Any], raw: Any, label: str) -> Any:
    try:
        return option.read(raw)
    except values.Unfit as wanted:
        raise _refusal(f"{label} must be {wanted}, not {raw!r}.") from None

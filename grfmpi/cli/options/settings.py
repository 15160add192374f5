"""The options of one run: from the command line, or else the config file, or else the defaults."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from grfmpi.base.checks import InputError
from grfmpi.cli.options.declarations import MODEL, Option
from grfmpi.cli.options.parsing import suggestion
from grfmpi.cli.options.values import Unfit

MODEL_KEYS = [*(option.name for option in MODEL), "component"]


class Settings:
    """Each option's value as an attribute, with underscores for hyphens.

    `component` holds the [[component]] tables of the config file, if the command takes a model.
    """

    def __init__(
        self, options: Sequence[Option], typed: Mapping[str, Any], config: Mapping[str, Any], all_keys: Collection[str]
    ) -> None:
        """`all_keys` are the options of all commands: the `config` file may hold those of the others."""
        self._options = {option.name: option for option in options}
        self._typed = {name: _read(self._options[name], raw, self._options[name].label) for name, raw in typed.items()}
        self._stored: dict[str, Any] = {}
        self._load(config, all_keys)
        for option in options:
            if option.required and not self.given(option.name):
                raise InputError(f"Missing {'-o' if option.name == 'output' else option.label}: {option.help}.")

    def __getattr__(self, attribute: str) -> Any:
        name = attribute.replace("_", "-")
        if attribute.startswith("_") or (name not in self._options and name != "component"):
            raise AttributeError(attribute)
        default = self._options[name].default if name in self._options else []
        return self._typed.get(name, self._stored.get(name, default))

    def __getitem__(self, name: str) -> Any:
        """The value of the option that is typed as `name`."""
        return getattr(self, name.replace("-", "_"))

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
            raise InputError(f"{first} and {second}{place} do not go together: {why}. Remove one.")
        for name in groups[1] if typed[0] else groups[0]:
            del self._stored[name]

    def _load(self, config: Mapping[str, Any], all_keys: Collection[str]) -> None:
        path = self._typed.get("config", "")
        known = [*(key for key in all_keys if key != "config"), "component"]
        for key, raw in config.items():
            if isinstance(raw, dict):
                raise InputError(f"{path}: [{key}] is not understood. Keys stand at the top, or below [[component]].")
            if key not in known:
                raise InputError(f"{path}: there is no key {key!r}.{suggestion(key, known)} Keys are the long options.")
            if key == "component" and "kernel" in self._options:
                self._stored[key] = _components(raw, path, self._options)
            elif key in self._options and key not in self._typed:
                self._stored[key] = _read(self._options[key], raw, f"{path}: {key}")


def _components(tables: Any, path: str, offered: Mapping[str, Option]) -> list[dict[str, Any]]:
    if not isinstance(tables, list) or not tables or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{path}: write each term of a sum as a table that begins with [[component]].")
    options = {option.name: offered.get(option.name, option) for option in MODEL}
    for key in (key for table in tables for key in table if key not in options):
        advice = suggestion(key, options) or " Other keys must stand above the first [[component]]."
        raise InputError(f"{path}: a [[component]] has no key {key!r}.{advice}")
    return [
        {key: _read(options[key], raw, f"{path}, component {number}: {key}") for key, raw in table.items()}
        for number, table in enumerate(tables, 1)
    ]


def _read(option: Option, raw: Any, label: str) -> Any:
    try:
        return option.read(raw)
    except Unfit as wanted:
        raise InputError(f"{label} must be {wanted}, not {raw!r}.") from None

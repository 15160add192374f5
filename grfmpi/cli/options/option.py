"""One option, declared once: as an attribute of a class of settings, which gives it its name and its type."""

from collections.abc import Sequence
from typing import Any, Generic, Literal, TypeVar, overload

from grfmpi.cli.options.values import Read, Reader

Value = TypeVar("Value", covariant=True)
Default = TypeVar("Default")


class Option(Generic[Value]):
    """An option, which is also a key of config files. `holdout_block = Option(...)` declares --holdout-block.

    On an instance of the class, the attribute is the option's value. Its type is what `read` returns, or that of the
    default, which is None unless one is given or the option is required.

    Attributes:
        name: as typed, without the leading dashes.
        metavar: how the help shows its value; None for a switch, which takes none.
        help: the default is added to it, unless it has a "(default: ...)" of its own.
        read: turns typed text or a TOML value into the value.
        positional: it is typed with no name.
        is_input: it may name a file that is read, which no output may then replace.
        extensions: if not None it names an output, which must have one of these, or any if there are none.
    """

    @overload
    def __init__(
        self: "Option[Read | Default]", metavar: str | None, help: str, read: Reader[Read], default: Default
    ) -> None: ...

    @overload
    def __init__(
        self: "Option[Read]",
        metavar: str,
        help: str,
        read: Reader[Read],
        *,
        required: Literal[True],
        positional: bool = False,
        is_input: bool = False,
        extensions: Sequence[str] | None = None,
    ) -> None: ...

    @overload
    def __init__(
        self: "Option[Read | None]",
        metavar: str,
        help: str,
        read: Reader[Read],
        *,
        positional: bool = False,
        is_input: bool = False,
        extensions: Sequence[str] | None = None,
    ) -> None: ...

    def __init__(
        self,
        metavar: str | None,
        help: str,
        read: Reader[Any],
        default: Any = None,
        *,
        required: bool = False,
        positional: bool = False,
        is_input: bool = False,
        extensions: Sequence[str] | None = None,
    ) -> None:
        self.metavar, self.help, self.read, self.default = metavar, help, read, default
        self.required, self.positional, self.is_input, self.extensions = required, positional, is_input, extensions

    def __set_name__(self, _: type, attribute: str) -> None:
        self.name = attribute.replace("_", "-")

    @overload
    def __get__(self, settings: None, _: type) -> "Option[Value]": ...

    @overload
    def __get__(self, settings: object, _: type) -> Value: ...

    def __get__(self, settings: Any, _: type) -> Any:
        return self if settings is None else settings[self.name]

    @property
    def label(self) -> str:
        """How messages call it."""
        return str(self.metavar) if self.positional else f"--{self.name}"

"""How a config declares an option. Nothing here loads NumPy, which `ecaffe --help` should not wait for."""

import math
import operator
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import MISSING, Field, dataclass, field, fields
from typing import Any, ClassVar

from ecaffe.errors import EcaffeError
from ecaffe.files import Progress, quietly
from ecaffe.geometry import Size

Check = Callable[[Any], Any]  # takes a flag's text or a keyword's value; returns the value, or raises ValueError
Say = Callable[[str], None]


@dataclass(frozen=True)
class Option:
    help: str
    metavar: str | None
    check: Check | None
    choices: Sequence[str]
    flags: Sequence[str]  # if they are not just the field's name
    parsing: dict[str, Any]  # further keywords of argparse's add_argument


def option(
    default: Any,
    help: str,
    metavar: str | None = None,
    *,
    check: Check | None = None,
    choices: Sequence[str] = (),
    flags: Sequence[str] = (),
    **parsing: Any,
) -> Any:
    """Declare a field that is also a flag. A default of MISSING makes it required."""
    check = one_of(choices) if choices else check
    return field(default=default, metadata={"option": Option(help, metavar, check, choices, flags, parsing)})


def required(help: str, metavar: str | None = None, **details: Any) -> Any:
    return option(MISSING, help, metavar, **details)


def positional(help: str, default: Any = MISSING, **details: Any) -> Any:
    """Declare a field that the command takes by its place."""
    return option(default, help, flags=[""], **details)


def options_of(config: Any) -> list[tuple[Field[Any], Option]]:
    return [(each, each.metadata["option"]) for each in fields(config) if "option" in each.metadata]


def help_of(declared: Field[Any]) -> str:
    """Return an option's help, with its default if that is a value."""
    text: str = declared.metadata["option"].help
    default = declared.default
    if isinstance(default, bool) or not isinstance(default, int | float | str) or default == "":
        return text
    return f"{text}; default: {default}"


@dataclass(frozen=True, kw_only=True)
class Config:
    """A config checks its values as it is made, so a keyword is held to the same rules as its flag."""

    command: ClassVar[str] = ""  # its name, if the verb has one
    example: ClassVar[str]  # a command line
    title: ClassVar[str]  # under which `--help` lists a group of options

    def __post_init__(self) -> None:
        for declared, details in options_of(self):
            value = getattr(self, declared.name)
            if details.check is None or value is None:
                continue
            try:
                object.__setattr__(self, declared.name, details.check(value))
            except ValueError as error:
                raise EcaffeError(f"{declared.name}: {error}.") from None

    def given(self, group: type["Config"]) -> dict[str, Any]:
        """Return the options of a group that differ from their defaults."""
        values = {declared: getattr(self, declared.name) for declared, _ in options_of(group)}
        return {declared.name: value for declared, value in values.items() if not _is_default(value, declared.default)}


def _is_default(value: object, default: object) -> bool:
    """An array of class weights cannot be compared with ==."""
    return value is None or (type(value) is type(default) and value == default)


def silently(line: str) -> None:
    """Nothing is said."""


@dataclass(frozen=True, kw_only=True)
class WithProgress(Config):
    progress: Progress = quietly


@dataclass(frozen=True, kw_only=True)
class WithReports(WithProgress):
    say: Say = silently


def one_of(choices: Sequence[str]) -> Check:
    def check(value: Any) -> Any:
        if value not in choices:
            raise ValueError(f"there is no {value!r}; give one of: {', '.join(choices)}")
        return value

    return check


def whole(lowest: int = 1, highest: int = 10**9) -> Check:
    def check(value: Any) -> int:
        is_digits = isinstance(value, str) and value.isascii() and value.isdigit()
        if is_digits or hasattr(value, "__index__"):
            number = int(value)
            if lowest <= number <= highest:
                return number
        raise ValueError(f"{value!r} is not a whole number from {lowest} to {highest}")

    return check


def number(is_allowed: Callable[[float], bool], allowed: str) -> Check:
    def check(value: Any) -> float:
        try:
            converted = float(value)
        except (TypeError, ValueError):
            converted = math.nan
        if not (math.isfinite(converted) and is_allowed(converted)):
            raise ValueError(f"{value!r} is not a number {allowed}")
        return converted

    return check


above_zero = number(lambda value: value > 0, "above 0")


def height_and_width(value: Any) -> Size:
    if isinstance(value, str | int):
        match = re.fullmatch(r"([1-9]\d{0,5})(?:[x×,]([1-9]\d{0,5}))?", str(value).strip().lower())
        if match:
            return int(match[1]), int(match[2] or match[1])
    elif hasattr(value, "__len__") and len(value) == 2 and min(value) >= 1:
        return int(value[0]), int(value[1])
    raise ValueError(f"{value!r} is no size; give a height and a width of 1 or more, such as 224x224")


def band_numbers(value: Any) -> tuple[int, ...]:
    words = [word.strip() for word in value.split(",")] if isinstance(value, str) else list(map(str, value))
    words = [word for word in words if word]
    if not all(word.isascii() and word.isdigit() and 0 < int(word) < 2**12 for word in words):
        raise ValueError(f"the bands are {value!r}; give their numbers, counted from 1, as in 4,3,2")
    return tuple(map(int, words))


def count_or_file(value: Any) -> Any:
    if isinstance(value, str) and value.isdecimal():
        return int(value)
    return operator.index(value) if hasattr(value, "__index__") else value


def chart_file(value: Any) -> Any:
    if os.path.splitext(value)[1].lower() not in (".png", ".jpg", ".jpeg"):
        raise ValueError(f"cannot tell the format of {value}; end the name in .png or .jpg")
    return value

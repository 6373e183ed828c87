"""Calls a verb with a command's flags."""

from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any, TypeVar

from ecaffe.api.configs.options import options_of
from ecaffe.cli import show
from ecaffe.cli.parser import Arguments
from ecaffe.files import Progress

Result = TypeVar("Result")


def keywords(config: Any, args: Arguments, progress: Progress) -> dict[str, Any]:
    """Return the config's values. A flag that was not given is left to the config's default."""
    values = {}
    for declared, _ in options_of(config):
        value = getattr(args, declared.name)
        if value is not None or declared.default is MISSING:
            values[declared.name] = value
    names = {declared.name for declared in fields(config)}
    reporters = {"say": show.say, "progress": progress}
    return values | {name: reporter for name, reporter in reporters.items() if name in names}


def call(verb: Callable[..., Result], args: Arguments, config: Any = None) -> Result:
    """Run a verb under progress bars, and show its notes. With --json, print its result."""
    with show.progress() as progress:
        result = verb(**keywords(config or args.config, args, progress))
    show.notes(getattr(result, "notes", ()))
    if args.json:
        verdicts = {name: getattr(result, name) for name in ("ok", "error") if hasattr(result, name)}
        show.as_json(result, **verdicts)
    return result

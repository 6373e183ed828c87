"""Turns a function of a config into a public verb, whose arguments are that config's fields."""

import inspect
import textwrap
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from ecaffe import outputs
from ecaffe.api.configs.options import help_of, options_of
from ecaffe.errors import reporting_paths

Arguments = ParamSpec("Arguments")
SomeConfig = TypeVar("SomeConfig")
Result = TypeVar("Result")

_REPORTERS = {
    "progress": "is called with a job's name, how much of it is done, and its total",
    "say": "is called with each line that is meant for the user",
}


def _with_arguments(docstring: str, config: Any) -> str:
    """Put a section on the arguments before the docstring's example."""
    meanings = dict(_REPORTERS)
    for declared, _ in options_of(config):
        meanings[declared.name] = f"if False, {help_of(declared)}" if declared.default is True else help_of(declared)
    lines = "".join(f"{name}: {meanings[name]}.\n" for name in inspect.signature(config).parameters)
    if not lines:
        return docstring
    return docstring.replace("Example:", f"Args:\n{textwrap.indent(lines, '    ')}\nExample:")


def verb(
    config: Callable[Arguments, SomeConfig],
) -> Callable[[Callable[[SomeConfig], Result]], Callable[Arguments, Result]]:
    def decorate(work: Callable[[SomeConfig], Result]) -> Callable[Arguments, Result]:
        @reporting_paths
        @wraps(work)
        def call(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
            values: Any = config(*positional, **named)
            with outputs.of_command(values.command):
                return work(values)

        signature = inspect.signature(config).replace(return_annotation=inspect.signature(work).return_annotation)
        vars(call).update(__signature__=signature, config=config)
        call.__doc__ = _with_arguments(inspect.getdoc(work) or "", config)
        return call

    return decorate

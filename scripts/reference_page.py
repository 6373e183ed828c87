"""Write the manual's reference from the docstrings and the parser."""

import argparse
import inspect
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import ecaffe
import ecaffe.torch
from ecaffe import files
from ecaffe.api.loading import TrainedModel
from ecaffe.caffe.inference.predictor import Predictor
from ecaffe.cli import make_parser
from ecaffe.tasks.task import Prediction

PAGE = Path(__file__).parents[1] / "docs/reference.md"
GENERAL = ("--json", "--device", "--threads")
INTRODUCTION = """# Reference

<!-- written by scripts/reference_page.py -->
[Conventions](commands.md) has the exit codes, the extras and the environment variables.
"""


def commands(parser: argparse.ArgumentParser) -> Iterator[argparse.ArgumentParser]:
    nested = [action.choices for action in parser._actions if isinstance(action.choices, dict)]
    for command in nested[0].values() if nested else ():
        yield from commands(command)
    if not nested:
        yield parser


def usage(action: argparse.Action) -> str:
    value = action.metavar or "|".join(map(str, action.choices or ())) or action.dest.upper()
    return " ".join([*action.option_strings[-1:], *[str(value)] * (action.nargs != 0)])


def flag_table(actions: list[argparse.Action]) -> str:
    rows = [
        f"| `{usage(x).replace('|', ', ')}` | {'Required. ' * bool(x.required and x.option_strings)}{x.help or ''} |\n"
        for x in actions
    ]
    return "\n| argument | meaning |\n|---|---|\n" + "".join(rows) if rows else ""


def command_sections() -> Iterator[str]:
    every = list(commands(make_parser()))
    general = [action for action in every[0]._actions if set(action.option_strings) & set(GENERAL)]
    yield f"## Commands\n\nEvery command takes these:\n{flag_table(general)}"
    for parser in every:
        own = [action for action in parser._actions if not set(action.option_strings) & {*GENERAL, "--help"}]
        example = str(parser.epilog).removeprefix("example: ")
        yield f"### {parser.prog}\n\n{parser.description} Example: `{example}`\n{flag_table(own)}"


def function_section(name: str, function: Callable[..., Any]) -> str:
    signature = inspect.signature(function)
    bare = [x.replace(annotation=x.empty) for x in signature.parameters.values() if x.name != "self"]
    arguments = re.sub(r"<(?:built-in )?function (\w+)[^>]*>", r"\1", str(inspect.Signature(bare)))
    text = inspect.getdoc(function) or ""
    if hasattr(getattr(function, "config", None), "example"):  # its command's table has the arguments
        text = re.sub(r"Args:\n.*?\n\n", "", text, flags=re.DOTALL)
    text = re.sub(r"^Example:\n", "Example:\n\n", text, flags=re.MULTILINE)
    text = re.sub(r"^    (\w+): ", r"- `\1`: ", text.replace("Args:\n", ""), flags=re.MULTILINE)
    text = text.replace("Returns:\n    ", "Returns: ")
    return f"### {name}\n\n`{name.split('.')[-1]}{arguments}`\n\n{text}\n"


def function_sections() -> Iterator[str]:
    yield (
        "## Functions\n\nA keyword means what the command's flag of that name does. `progress` is called with a "
        "job's name, how much of it is done, and its total; `say` with each line meant for the user.\n"
    )
    for module in (ecaffe, ecaffe.torch):
        for name in module.__all__:
            member = getattr(module, name)
            if inspect.isclass(member):
                yield f"### {module.__name__}.{name}\n\n{inspect.getdoc(member)}\n"
            else:
                yield function_section(f"{module.__name__}.{name}", member)
            if name == "load":
                yield f"### TrainedModel\n\n{inspect.getdoc(TrainedModel)}\n"
                yield function_section("model.predict", TrainedModel.predict)
                yield f"{inspect.getdoc(Prediction)}\n"
                yield f"### Predictor\n\n{inspect.getdoc(Predictor)}\n"
                yield function_section("predictor", Predictor.__call__)
                yield function_section("predictor.run", Predictor.run)


def page() -> str:
    return "\n".join([INTRODUCTION, *command_sections(), *function_sections()])


if __name__ == "__main__":
    files.write(PAGE, page())

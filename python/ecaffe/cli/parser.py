"""Makes a command's flags and help from its config."""

import argparse
from collections.abc import Callable, Collection
from dataclasses import MISSING, Field
from typing import Any

from ecaffe.api.configs.options import Check, Config, Option, help_of, options_of, whole

Commands = Any  # argparse keeps the type of add_subparsers() private
Arguments = argparse.Namespace


class Parser(argparse.ArgumentParser):
    """No abbreviated flags: a later flag could make a script's abbreviation ambiguous."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)


def _as_type(check: Check) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return check(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


def _add_option(group: Any, declared: Field[Any], option: Option, is_optional: bool) -> None:
    name = declared.name
    settings: dict[str, Any] = {"help": help_of(declared)}
    flag = f"--{name.replace('_', '-')}"
    if isinstance(declared.default, bool):
        if declared.default:
            group.add_argument(f"--no-{flag[2:]}", dest=name, action="store_false", **settings)
        else:
            group.add_argument(flag, action="store_true", **settings)
        return

    settings["metavar"] = option.metavar
    if option.choices:
        settings["choices"] = option.choices
    elif option.check:
        settings["type"] = _as_type(option.check)
    if list(option.flags) == [""]:
        group.add_argument(name, **settings | option.parsing)
    else:
        settings["required"] = declared.default is MISSING and not is_optional
        group.add_argument(*option.flags or [flag], dest=name, **settings | option.parsing)


def _title_of(config: type[Config], name: str) -> str | None:
    """Return the title of the group that declares an option; None if the verb's own config does."""
    owner = next(each for each in config.__mro__ if name in vars(each).get("__annotations__", {}))
    return None if hasattr(owner, "example") or "task" in owner.__annotations__ else getattr(owner, "title", None)


def add_options(parser: Parser, config: type[Config], skipped: Collection[str] = (), optional: bool = False) -> None:
    """Add a config's options; with `optional`, none is required."""
    groups: dict[str | None, Any] = {None: parser}
    for declared, option in options_of(config):
        title = _title_of(config, declared.name)
        if title not in groups:
            groups[title] = parser.add_argument_group(title)
        if declared.name not in skipped:
            _add_option(groups[title], declared, option, optional)


def command(
    commands: Commands,
    config: type[Config],
    run: Callable[[Arguments], int | None],
    *,
    needs_caffe: bool = True,
    parallel: bool = False,
    is_listed: bool = False,
) -> Parser:
    """Add a command. `parallel` lets it run under mpirun or torchrun. `is_listed` has argparse list it in the help."""
    about = config.__doc__
    epilog = f"example: {config.example}"
    listing = {"help": about} if is_listed else {}
    parser: Parser = commands.add_parser(config.command, description=about, epilog=epilog, **listing)
    parser.set_defaults(run=run, config=config, needs_caffe=needs_caffe, parallel=parallel)
    add_options(parser, config)
    general = parser.add_argument_group("general")
    general.add_argument("--json", action="store_true", help="print the result as JSON")
    general.add_argument(
        "--device", default="auto", metavar="auto|cpu|cuda:N", help="where to run; default: a GPU if there is one"
    )
    general.add_argument(
        "--threads",
        type=_as_type(whole(1, 1024)),
        metavar="N",
        help="the number of CPU threads; default: OMP_NUM_THREADS, or all cores",
    )
    return parser

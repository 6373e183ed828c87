"""What the commands' arguments have in common."""

import argparse
import re
from collections.abc import Callable
from typing import Any

Commands = Any  # argparse keeps the type of add_subparsers() private
Arguments = argparse.Namespace


class Parser(argparse.ArgumentParser):
    """No abbreviated flags: a later flag could make a script's abbreviation ambiguous."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)


def size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([1-9]\d{0,5})(?:[x×,]([1-9]\d{0,5}))?", text.strip().lower())
    if not match:
        raise argparse.ArgumentTypeError(f"'{text}' is no size; give height x width, such as 224x224")
    return int(match[1]), int(match[2] or match[1])


def whole(lowest: int = 1, highest: int = 10**9) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isascii() and text.isdigit() and lowest <= int(text) <= highest):
            raise argparse.ArgumentTypeError(f"'{text}' is not a whole number from {lowest} to {highest}")
        return int(text)

    return parse


def command(commands: Commands, name: str, run: Callable[[Arguments], int | None], example: str) -> Parser:
    """Add a command, described by the docstring of `run`."""
    parser: Parser = commands.add_parser(name, help=run.__doc__, description=run.__doc__, epilog=f"example: {example}")
    parser.set_defaults(run=run)
    general = parser.add_argument_group("general")
    general.add_argument("--json", action="store_true", help="print the result as JSON")
    general.add_argument("--threads", type=whole(1, 1024), metavar="N", help="default: OMP_NUM_THREADS, or all cores")
    return parser

"""The `ecaffe` command. Exit 0: done; 1: a check failed; 2: bad input."""

import os
import sys
from collections.abc import Sequence

from ecaffe.cli import experiments, nets, speed, tasks
from ecaffe.cli.options import Parser
from ecaffe.errors import EcaffeError


def make_parser() -> Parser:
    parser = Parser(
        prog="ecaffe",
        description="Turn a trained CNN into an exactly equivalent dense one, train it, and copy the weights back.",
        epilog="example: ecaffe demo",
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for group in (experiments, nets, tasks, speed):
        group.add_commands(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = make_parser().parse_args(argv)
    try:
        if args.threads:
            import caffe

            caffe.set_threads(args.threads)
        return int(args.run(args) or 0)
    except EcaffeError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("error: out of memory. Use a smaller picture or batch.", file=sys.stderr)
        return 2
    except KeyboardInterrupt as interrupt:
        print(f"interrupted. {interrupt}".strip(), file=sys.stderr)
        return 130
    except BrokenPipeError:  # as in `ecaffe inspect NET | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141

"""The `ecaffe` command. Exit 0: done; 1: a check failed; 2: bad input."""

import errno
import io
import itertools
import os
import sys
import textwrap
import traceback
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib.metadata import version

from ecaffe import files, ranks
from ecaffe.cli import backbones, experiments, machine, nets, tasks
from ecaffe.cli.parser import Arguments, Commands, Parser
from ecaffe.errors import CheckFailed, EcaffeError

_USES = {
    "reproduce the paper": ("demo", "reproduce", "localize"),
    "make your own model dense": ("import", "inspect", "densify", "verify", "dpoa", "export", "compare"),
    "train a segmenter, even from five images": ("train", "evaluate", "predict", "features", "refine"),
    "check this machine": ("doctor", "bench"),
}


def _commands_by_use(commands: Commands) -> str:
    """argparse can list commands only in one group."""
    lines = []
    for use, names in _USES.items():
        lines.append(f"\n{use}:")
        for name in names:
            about = commands.choices[name].description
            lines += textwrap.wrap(about, 79, initial_indent=f"  {name:11}", subsequent_indent=" " * 13)
    return "\n".join(lines)


def make_parser() -> Parser:
    parser = Parser(
        prog="ecaffe", epilog="Start with 'ecaffe demo'. 'ecaffe COMMAND --help' lists a command's options."
    )
    parser.add_argument("--version", action="version", version=f"ecaffe {version('ecaffe')}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True, help="one of those above")
    for group in (experiments, nets, tasks, backbones, machine):
        group.add_commands(commands)
    about = "Turn a trained vision model into an exactly equivalent dense one, train it, and\ncopy the weights back."
    parser.description = f"{about}\n{_commands_by_use(commands)}"
    return parser


def _run(args: Arguments) -> int:
    if ranks.count() > 1 and not args.parallel:
        raise EcaffeError(
            "Only train, evaluate and compare run under mpirun or torchrun. Start this command without it."
        )
    from ecaffe.api import choosing

    choosing.ask_for_device(args.device, args.threads)
    if args.needs_caffe:
        choosing.use_caffe()
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere if ranks.rank() else sys.stdout):
        code = int(args.run(args) or 0)
        sys.stdout.flush()
    return code


def main(argv: Sequence[str] | None = None) -> int:
    parser = make_parser()
    words = sys.argv[1:] if argv is None else argv
    for before, word in itertools.pairwise(words):
        # An empty word would pass for the current folder, or for no option at all.
        if not word and before not in ("--new", "--mask-ending"):
            parser.exit(2, f"error: the argument after '{before}' is empty. Is a shell variable not set?\n")
    args = parser.parse_args(words)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a file's name need not be text in this locale
    try:
        return _run(args)
    except EcaffeError as error:
        code = 1 if isinstance(error, CheckFailed) else 2
        message = f"error: {error}"
    except MemoryError:
        code = 2
        message = "error: out of memory. Use a smaller image or batch."
    except KeyboardInterrupt as interrupt:
        code = 130
        message = f"interrupted. {interrupt}".strip()
    except BrokenPipeError:  # as in `ecaffe inspect NET | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or the exit would try again
            code = 2
            message = f"error: cannot write the output: {error.strerror}. Free some space."
        elif ranks.count() == 1:
            raise
        else:
            code = 1
            message = traceback.format_exc()
    ranks.fail(files.printable(message), code)
    return code

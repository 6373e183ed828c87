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


def command(
    commands: Commands, name: str, run: Callable[[Arguments], int | None], example: str, about: str | None = None
) -> Parser:
    """Add a command, described by `about` or else by the docstring of `run`."""
    about = about or run.__doc__
    parser: Parser = commands.add_parser(name, help=about, description=about, epilog=f"example: {example}")
    parser.set_defaults(run=run, parallel=False, needs_caffe=True)
    general = parser.add_argument_group("general")
    general.add_argument("--json", action="store_true", help="print the result as JSON")
    general.add_argument(
        "--device", default="auto", metavar="auto|cpu|cuda:N", help="default: auto, a GPU if there is one"
    )
    general.add_argument("--threads", type=whole(1, 1024), metavar="N", help="default: OMP_NUM_THREADS, or all cores")
    return parser


def add_face_options(parser: Parser) -> None:
    group = parser.add_argument_group("for age")
    group.add_argument("--aligned", action="store_true", help="the images are faces, cut out and aligned already")
    group.add_argument("--mtcnn", metavar="DIR|URL|none", help="MTCNN's det1 to det3.caffemodel; default: fetch them")


def add_scda_options(parser: Parser) -> None:
    parser.add_argument("--size", type=size, metavar="HxW", help="resize every image to this; default: its own size")
    parser.add_argument("--component", choices=("largest", "all"), help="of the mask, to box; default: largest")


def add_classes(parser: Parser) -> None:
    parser.add_argument("--classes", type=lambda text: int(text) if text.isdecimal() else text, metavar="N|FILE",
                        help="segment: default: the set's own file, or what the masks hold")  # fmt: skip


def add_void(parser: Parser) -> None:
    parser.add_argument(
        "--void", type=int, metavar="LABEL", help="segment: the label that counts for nothing; default: 255"
    )


def add_layout(parser: Parser) -> None:
    group = parser.add_argument_group("for segment, where the files fit two readings or none")
    group.add_argument("--layout", metavar="NAME", help="folders, per-class, lists, voc, sbd, coco, yolo, cityscapes, "
                       "pets, roboflow, supervisely, labelme or cvat")  # fmt: skip
    group.add_argument("--picture-folder", metavar="DIR", help="the images' folder, in the set or in each split")
    group.add_argument("--mask-folder", metavar="DIR", help="the masks' folder, likewise")
    group.add_argument("--mask-ending", metavar="TEXT", help="what a mask's name has after its image's, such as _lab")


def add_bands(parser: Parser) -> None:
    parser.add_argument("--bands", metavar="A,B,C", help="the images' bands to use, counted from 1; default: all")


def add_precision(
    parser: Parser, about: str = "default: float32; tf32 needs a GPU, bfloat16 a GPU, AMX or AVX-512 BF16"
) -> None:
    parser.add_argument("--precision", choices=("float32", "tf32", "bfloat16"), help=about)

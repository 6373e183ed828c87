"""Commands on data: train, evaluate, predict, compare."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ecaffe
from ecaffe.cli import show
from ecaffe.cli.options import Arguments, Commands, Parser, command, whole


def _call(verb: Callable[..., Any], args: Arguments) -> Any:
    """Flags have the names of the verb's arguments; those not given are left to its defaults."""
    given = {
        name: value
        for name, value in vars(args).items()
        if value is not None and name in inspect.signature(verb).parameters
    }
    with show.progress() as progress:
        result = verb(**given, progress=progress)
    show.notes(result.notes)
    if args.json:
        show.as_json(result)
    return None if args.json else result


def _train(args: Arguments) -> None:
    """Train a net in a run folder; the same command resumes it."""
    if written := _call(ecaffe.train, args):
        print(f"wrote {written.net} and {written.weights}")


def _evaluate(args: Arguments) -> None:
    """Score a trained net on a data set's val pictures."""
    from ecaffe.tasks.comparison import class_table

    if scores := _call(ecaffe.evaluate, args):
        show.tables([class_table({"IoU": scores})])
        print(
            f"mean IoU {scores.mean_iou:.1f}, pixel accuracy {scores.pixel_accuracy:.1f}, mean accuracy "
            f"{scores.mean_accuracy:.1f}, frequency-weighted IoU {scores.frequency_weighted_iou:.1f}; "
            f"{scores.pictures} pictures, {1e3 * scores.seconds_per_picture:.0f} ms each"
        )


def _predict(args: Arguments) -> None:
    """Write a mask and an overlay for each picture."""
    if predictions := _call(ecaffe.predict, args):
        print(f"wrote {len(predictions.masks)} masks and overlays to {args.out}")


def _compare(args: Arguments) -> None:
    """Train and score baseline, control, dense and dpoa, and write a report."""
    if result := _call(ecaffe.compare, args):
        show.tables(reversed(result.tables().values()))
        print(f"wrote {Path(args.out, 'report.html')} and report.json")


def _task_command(commands: Commands, name: str, run: Callable[[Arguments], None], example: str) -> Parser:
    parser = command(commands, name, run, f"ecaffe {name} segment {example}")
    parser.add_argument("task", choices=("segment",))
    return parser


def _add_data(parser: Parser) -> None:
    parser.add_argument("--data", required=True, metavar="DIR", help="images/ and masks/, list files, VOC or SBD")
    parser.add_argument("--void", type=int, metavar="LABEL", help="the label that counts for nothing; default: 255")


def _add_recipe(parser: Parser, stride_help: str) -> None:
    _add_data(parser)
    parser.add_argument("-o", "--out", required=True, metavar="DIR")
    parser.add_argument("--classes", type=lambda text: int(text) if text.isdecimal() else text, metavar="N|FILE",
                        help="default: the set's classes.txt, or what the masks hold")  # fmt: skip
    parser.add_argument("--backbone", help="resnet18 (default), resnet50, vgg16, a hub name, a safetensors file, "
                        "a prototxt, or the folder of an import or a run")  # fmt: skip
    parser.add_argument("--weights", metavar="W", help="the backbone's caffemodel")
    parser.add_argument("--new", metavar="A,B", help="layers that the weights are not meant to cover")
    parser.add_argument(
        "--head",
        type=lambda text: int(text.rstrip("s")),
        choices=(32, 16, 8),
        metavar="32s|16s|8s",
        help="default: 32s",
    )
    parser.add_argument("--output-stride", type=whole(), metavar="N", help=stride_help)
    parser.add_argument("--steps", type=whole(), metavar="N", help="default: 1000")
    parser.add_argument("--batch", type=whole(), metavar="N", help="default: 4")
    parser.add_argument("--crop", type=whole(), metavar="N", help="default: 256")
    parser.add_argument("--rate", type=float, metavar="R", help="Adam's; default: 1e-4")
    parser.add_argument("--seed", type=whole(0), metavar="N", help="default: 0")


def _add_model(parser: Parser) -> None:
    parser.add_argument("--model", required=True, metavar="RUN|NET", help="a run folder, or a prototxt")
    parser.add_argument("--weights", metavar="W", help="default: the run's")
    parser.add_argument("--tile", type=whole(), metavar="N", help="work in tiles of N x N pixels, for the same result")
    parser.add_argument("--crf", action="store_true", help="refine with a dense CRF (the extra 'crf')")


def add_commands(commands: Commands) -> None:
    parser = _task_command(commands, "train", _train, "--data roads --out runs/roads --head 8s")
    _add_recipe(parser, "train the dense net of this output stride")
    parser.add_argument("--solver", metavar="FILE", help="train with this solver and its net, as they are written")

    parser = _task_command(commands, "evaluate", _evaluate, "--model runs/roads --data roads")
    _add_model(parser)
    _add_data(parser)

    parser = _task_command(commands, "predict", _predict, "street.jpg --model runs/roads --out masks")
    parser.add_argument("images", nargs="+", help="pictures, or folders of them")
    _add_model(parser)
    parser.add_argument("-o", "--out", required=True, metavar="DIR")

    parser = _task_command(commands, "compare", _compare, "--data roads --out runs/compare")
    _add_recipe(parser, "of the dense net; default: 8")
    parser.add_argument(
        "--extra-steps",
        type=whole(),
        metavar="N",
        help="of the control and the dense net; default: 2/5 of --steps",
    )

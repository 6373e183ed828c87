"""Commands on data: train, evaluate, predict, compare, localize."""

import inspect
import os
import sys
from argparse import ArgumentTypeError
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ecaffe
from ecaffe import files
from ecaffe.cli import show
from ecaffe.cli.options import (
    Arguments,
    Commands,
    Parser,
    add_bands,
    add_classes,
    add_face_options,
    add_layout,
    add_precision,
    add_scda_options,
    add_void,
    command,
    whole,
)
from ecaffe.errors import EcaffeError, listing

HEADS = (32, 16, 8)
RECIPES = "distil (Caffe's default), phases (PyTorch's) or paper"


def _require_every_image(result: Any) -> None:
    if failed := getattr(result, "failed", None):
        raise EcaffeError("These images were left out:\n  " + listing(failed, "\n  ", 100))


def _call(verb: Callable[..., Any], args: Arguments) -> Any:
    """Flags have the names of the verb's arguments; those not given are left to its defaults."""
    given = {
        name: value
        for name, value in vars(args).items()
        if value is not None and name in inspect.signature(verb).parameters
    }
    if "say" in inspect.signature(verb).parameters:
        given["say"] = show.say
    else:
        show.device()
    with show.progress() as progress:
        result = verb(**given, progress=progress)
    show.notes(result.notes)
    if args.json:
        show.as_json(result)
        _require_every_image(result)
    return None if args.json else result


def _train(args: Arguments) -> None:
    """Train a net in a run folder; the same command resumes it."""
    if written := _call(ecaffe.train, args):
        print(f"wrote {written.net} and {written.weights}")


def _evaluate(args: Arguments) -> None:
    """Score a trained net on a data set's val or test images."""
    from ecaffe.training.comparison.tables import score_tables

    if (
        not args.plot
        and args.task != "age"
        and os.access(Path(args.model, "run.json"), os.W_OK)
        and os.access(args.model, os.W_OK)
    ):
        args.plot = Path(args.model, f"confusion-{args.split}.png")
    if scores := _call(ecaffe.evaluate, args):
        show.tables(reversed(score_tables({files.real(args.model).stem: scores}, []).values()))


def _show_predictions(args: Arguments, predictions: Any) -> None:
    print(files.printable(predictions.csv()) if sys.stdout.isatty() else predictions.csv(), end="")
    show.notes([f"The results are in {args.out}."] * bool(args.out))
    _require_every_image(predictions)


def _show_comparison(args: Arguments, result: Any) -> None:
    show.tables(reversed(result.tables().values()))
    if args.out:
        print(f"wrote {Path(args.out, 'report.html')} and report.json")


def _predict(args: Arguments) -> None:
    """Give each image's mask and overlay, class, or age."""
    if args.task == "segment" and not args.out:
        raise EcaffeError("The masks need a folder. Give one with --out.")
    if predictions := _call(ecaffe.predict, args):
        _show_predictions(args, predictions)


def _compare(args: Arguments) -> None:
    """Train and score baseline, control, dense and dpoa, and write a report."""
    if result := _call(ecaffe.compare, args):
        _show_comparison(args, result)


def _localize(args: Arguments) -> None:
    """Box each image's main object with no training, or score that on a data set."""
    if result := _call(ecaffe.localize, args):
        (_show_comparison if args.dataset else _show_predictions)(args, result)


def _task_command(commands: Commands, name: str, run: Callable[[Arguments], None], example: str) -> Parser:
    parser = command(commands, name, run, f"ecaffe {name} segment {example}")
    parser.add_argument(
        "task", choices=("segment", "classify", "age"), help="a label for each pixel, a class, or a face's age"
    )
    parser.set_defaults(parallel=name != "predict", needs_caffe=False)
    add_bands(parser)
    add_face_options(parser)
    return parser


def _head(text: str) -> int:
    if text.removesuffix("s") not in map(str, HEADS):
        raise ArgumentTypeError(f"'{text}' is no head; give 32s, 16s or 8s")
    return int(text.removesuffix("s"))


def _add_backbone(parser: Parser) -> None:
    parser.add_argument("--backbone", help="resnet18 (default), resnet50, vgg16, a hub name, an ONNX or safetensors "
                        "file, a prototxt, or the folder of a model, an import or a run")  # fmt: skip
    parser.add_argument(
        "--weights",
        metavar="W",
        help="for the backbone or the solver: a caffemodel, a checkpoint, a hub name or a folder",
    )


def _add_data(parser: Parser) -> None:
    parser.add_argument(
        "--data",
        required=True,
        metavar="DIR",
        help="a data set's folder; 'ecaffe inspect --data DIR' shows how it is read",
    )
    add_void(parser)
    add_layout(parser)


def _add_recipe(parser: Parser, stride_help: str) -> None:
    _add_data(parser)
    parser.add_argument(
        "-o", "--out", required=True, metavar="DIR", help="the run folder; the same command resumes in it"
    )
    add_classes(parser)
    _add_backbone(parser)
    parser.add_argument("--engine", choices=("caffe", "torch"), help="default: Caffe, if it can take the backbone")
    parser.add_argument("--new", metavar="A,B", help="layers that the weights are not meant to cover")
    parser.add_argument(
        "--head",
        type=_head,
        choices=HEADS,
        metavar="32s|16s|8s",
        help="segment: 16s and 8s add FCN's skips; default: 32s",
    )
    parser.add_argument("--output-stride", type=whole(), metavar="N", help=stride_help)
    _add_learning(parser.add_argument_group("how it learns"))


def _add_learning(parser: Any) -> None:
    parser.add_argument("--steps", type=whole(), metavar="N", help="default: 1000 for segment, else 300; more train on")
    parser.add_argument("--epochs", type=float, metavar="N", help="in place of --steps: a crop of each image so often")
    parser.add_argument("--batch", type=whole(), metavar="N", help="of each rank; default: 4 for segment, else 8")
    parser.add_argument(
        "--crop", type=whole(), metavar="N", help="the side of a sample; default: 256 for segment, else 224"
    )
    parser.add_argument("--rate", type=float, metavar="R", help="of learning; default: 1e-4, or 1e-5 for a transformer")
    parser.add_argument("--optimizer", choices=("adam", "adamw"), help="default: adam")
    parser.add_argument("--decay", type=float, metavar="D", help="of the weights; default: 0, or 0.01 for adamw")
    parser.add_argument("--schedule", choices=("poly", "cosine"), help="how the rate falls; default: poly")
    parser.add_argument("--loss", choices=("ce", "dice", "ce+dice"), help="segment: default: ce, the cross entropy")
    parser.add_argument(
        "--class-weights", metavar="counts|W,W|NAME=W", help="from the classes' shares, for all, or for some"
    )
    about = "change brightness, contrast, saturation and hue at random, by up to S; alone: 0.3"
    parser.add_argument("--colour", "--color", type=float, nargs="?", const=0.3, metavar="S", help=about)
    parser.add_argument("--rotate", type=float, metavar="DEGREES", help="turn each crop at random, by up to so much")
    parser.add_argument("--hold-out", type=float, metavar="SHARE", help="of the training images, to validate on and "
                        "to choose the best weights; default: 0.1 for train, 0 for compare and --solver")  # fmt: skip
    parser.add_argument("--validate-every", type=whole(), metavar="STEPS", help="default: ten times in a run")
    add_precision(parser, "default: float32; on a GPU, Caffe trains in tf32 and PyTorch in mixed bfloat16")
    parser.add_argument("--seed", type=whole(0), metavar="N", help="of the new weights and the batches; default: 0")


def _add_model(parser: Parser) -> None:
    parser.add_argument("--model", required=True, metavar="RUN|NET", help="a run folder, an ONNX file or a prototxt")
    parser.add_argument("--weights", metavar="W", help="a file, or 'best'; default: the run's last")
    parser.add_argument(
        "--tile", type=whole(), metavar="N", help="segment: work in tiles of N x N pixels, in bounded memory"
    )
    parser.add_argument("--output-stride", type=whole(), metavar="N", help="run the same weights at this density")
    parser.add_argument("--crf", action="store_true", help="segment: refine with a dense CRF (the extra 'crf')")
    add_precision(parser)


def add_commands(commands: Commands) -> None:
    parser = _task_command(
        commands, "train", _train, "--data roads --backbone facebook/dinov2-small --freeze --out runs/roads"
    )
    _add_recipe(parser, "train the dense net of this output stride")
    parser.add_argument("--recipe", metavar="NAME", help=f"how a dense net learns; segment: {RECIPES}")
    parser.add_argument("--freeze", action="store_true", help="train only a head, on the backbone's pixel features")
    parser.add_argument(
        "--longest", type=whole(), metavar="PIXELS", help="with --freeze, shrink larger images; default: 1024"
    )
    parser.add_argument("--solver", metavar="FILE", help="train with this solver and its net, as they are written")

    parser = _task_command(commands, "evaluate", _evaluate, "--model runs/roads --data roads")
    _add_model(parser)
    _add_data(parser)
    parser.add_argument("--split", choices=("val", "test", "train"), default="val", help="default: val")
    parser.add_argument("--plot", metavar="FILE", help="for the confusion matrix; default: in the run folder")

    parser = _task_command(commands, "predict", _predict, "street.jpg --model runs/roads --out masks")
    parser.add_argument("images", nargs="+", help="images, or folders of them")
    _add_model(parser)
    parser.add_argument("-o", "--out", metavar="DIR", help="for predictions.csv and .json, and segment's masks")
    parser.add_argument("--probabilities", action="store_true", help="segment: write each class's too, as .npy")

    parser = _task_command(commands, "compare", _compare, "--data roads --out runs/compare")
    _add_recipe(parser, "of the dense net; default: 8")
    parser.add_argument("--recipe", metavar="A,B", help=f"a dense stage for each; segment: {RECIPES}")
    parser.add_argument("--seeds", type=whole(1, 100), metavar="N", help="repeat all with so many seeds; default: 1")
    parser.add_argument("--same-time", action="store_true", help="add a control that trains as long as the dense net")
    parser.add_argument(
        "--extra-steps",
        type=whole(),
        metavar="N",
        help="of the control and the dense net; default: 2/5 of --steps",
    )

    parser = command(commands, "localize", _localize, "ecaffe localize bird.jpg --out boxes")
    parser.add_argument("images", nargs="*", help="images, or folders of them")
    parser.add_argument(
        "--dataset", metavar="DIR", help="laid out as CUB-200-2011: score the original and the dense net"
    )
    parser.add_argument("-o", "--out", metavar="DIR", help="for boxes.csv, boxes.json and overlays, or for the report")
    _add_backbone(parser)
    parser.add_argument("--output-stride", type=whole(), metavar="N", help="of the dense net; default: 8")
    add_scda_options(parser)
    add_precision(parser)

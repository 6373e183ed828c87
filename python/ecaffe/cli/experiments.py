"""Commands that run from start to finish: demo and reproduce."""

import argparse
import math
import shlex
import string
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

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
from ecaffe.errors import has_caffe, verb

_VGG16 = "VGG-16 as a hub name, a folder, a checkpoint, an import or a caffemodel"


def _demo(args: Arguments) -> int:
    """Make a net dense, verify and train it, and draw pixel features, in a few minutes."""
    from ecaffe.api.choosing import use_caffe
    from ecaffe.training.comparison.results import HOW_TO_READ

    if has_caffe():
        use_caffe()
        show.device()
    with show.progress() as progress:
        result = ecaffe.demo(args.out, steps=args.steps, say=show.say, progress=progress)
    if args.json:
        show.as_json(result)
    elif result.comparison:
        print()
        show.tables([result.comparison.tables()["Nets"]])
        print(
            "The control is the baseline trained as long as the dense net; dpoa is the dense weights in the original."
        )
        print("\nMade:", *(f"  {name:10} {path}" for name, path in result.files.items()), sep="\n")
        path = {name: shlex.quote(str(path)) for name, path in result.files.items()}
        print(
            "\nTry next:",
            f"  ecaffe inspect {path['dense net']}",
            f"  ecaffe verify {path['original']} {path['dense net']} --weights {path['weights']} --size 201x263",
            f"  ecaffe predict segment {path['data']}/JPEGImages/val_000.jpg --model {path['runs']}/dense --out masks",
            "  ecaffe compare segment --data YOUR_DATA --out runs",
            sep="\n",
        )
        print(f"\nOpen {result.files['plot']}. {HOW_TO_READ}")
    elif result.verification is None:
        print("Made:", *(f"  {name:10} {path}" for name, path in result.files.items()), sep="\n")
        data = shlex.quote(str(result.files["data"]))
        print(f"Try next:\n  ecaffe train segment --data {data} --backbone facebook/dinov2-small --freeze --out run")
    return int(result.verification is not None and not result.verification.ok)


def _own_options(args: Arguments) -> dict[str, object]:
    """Those that only some experiments have."""
    from ecaffe.api.arguments import band_numbers
    from ecaffe.api.data_inspection import layout_choices
    from ecaffe.tasks.task import Source

    names = ("test_data", "longest", "size", "own_size", "component", "batch", "aligned", "mtcnn")
    options = {name: getattr(args, name) for name in names if name in args}
    if args.experiment == "voc":
        choices = layout_choices("segment", args.layout, args.picture_folder, args.mask_folder, args.mask_ending)
        bands = band_numbers(args.bands or ())
        options["source"] = Source(args.data, args.classes, args.void, bands=bands, choices=choices)
    return options


@verb
def _reproduce(args: Arguments) -> None:
    """Run one of the paper's experiments, from the downloads to its tables."""
    from ecaffe.api.choosing import use_caffe
    from ecaffe.caffe.engine import CaffeEngine
    from ecaffe.paper import cub, experiment, fine_tuned, sources
    from ecaffe.paper.voc import chain

    runners: dict[str, Callable[[experiment.Experiment], str]] = {
        "voc": partial(chain.run, year=None),
        "voc2011": partial(chain.run, year=2011),
        "voc2012": partial(chain.run, year=2012),
        "cub": cub.run,
        "indoor": fine_tuned.indoor,
        "age": fine_tuned.age,
    }
    out = args.out or Path("runs", args.experiment)
    use_caffe()
    with show.progress() as progress:
        given = experiment.Experiment(
            out=out,
            prototxts=args.prototxt or experiment.PROTOTXTS / args.experiment.rstrip(string.digits),
            sources=sources.read_sources(args.sources),
            progress=progress,
            say=show.say,
            data=args.data,
            weights=args.weights,
            steps=getattr(args, "steps", None),
            hours=getattr(args, "hours", None),
            options=_own_options(args),
            without=getattr(args, "without", ()),
            precision=getattr(args, "precision", None),
        )
        engine = CaffeEngine(given.precision)
        show.say(f"device: {engine.training_device() if 'steps' in args else engine.device()}")
        given.require_inputs()
        tables = runners[args.experiment](given)
    files.write(out / "tables.md", tables)
    if args.json:
        return show.as_json({"out": out, "tables": tables})
    return print(f"{tables}\nwrote {out / 'tables.md'}")


def _hours(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"'{text}' is not a number of hours above 0, such as 2 or 0.5")


def _experiment(experiments: Commands, name: str, about: str, data: str, weights: str) -> Parser:
    example = f"ecaffe reproduce {name} --data ~/datasets/{name} --weights timm/vgg16.tv_in1k"
    parser = command(experiments, name, _reproduce, example, about)
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"default: runs/{name}")
    parser.add_argument("--data", type=Path, metavar="DIR", help=data)
    parser.add_argument("--weights", type=Path, metavar="W", help=weights)
    parser.add_argument(
        "--prototxt", type=Path, metavar="DIR", help="this experiment's nets; default: the installed ones"
    )
    parser.add_argument("--sources", metavar="FILE", help="JSON with other addresses and checksums for the downloads")
    return parser


def _add_training_options(parser: Parser, rows: tuple[str, ...]) -> None:
    parser.add_argument("--steps", type=whole(), metavar="N", help="for each net; default: its solver's max_iter")
    parser.add_argument(
        "--hours", type=_hours, metavar="H", help="time a few steps, and shorten the schedule to end in this time"
    )
    add_precision(parser, "default: float32; a GPU that has tf32 trains in that")
    parser.add_argument("--without", action="append", default=[], choices=rows,
                        help="leave out this row, which the paper does not have; may be repeated")  # fmt: skip


def _segmentation(experiments: Commands, name: str, about: str, data: str, default: str) -> Parser:
    weights = f"{_VGG16}, to train the FCNs from; or a folder with three FCN caffemodels; default: fetch {default}"
    parser = _experiment(experiments, name, about, data, weights)
    _add_training_options(parser, ("control", "distil"))
    parser.add_argument(
        "--longest", type=whole(32), metavar="N", help="shrink larger images to this many pixels on their longer side"
    )
    return parser


def _fine_tuning(experiments: Commands, name: str, about: str, data: str, default: str) -> Parser:
    parser = _experiment(experiments, name, about, data, f"{_VGG16}; default: fetch {default}")
    _add_training_options(parser, ("control",))
    parser.add_argument("--batch", type=whole(), metavar="N", help="images in a step; default: as in train.prototxt")
    return parser


def add_commands(commands: Commands) -> None:
    parser = command(commands, "demo", _demo, "ecaffe demo --out demo")
    parser.set_defaults(needs_caffe=False)
    parser.add_argument(
        "-o", "--out", type=Path, default=Path("ecaffe-demo"), metavar="DIR", help="default: ecaffe-demo"
    )
    parser.add_argument(
        "--steps", type=whole(), default=150, metavar="N", help="of the baseline's training; default: 150"
    )

    about, example = _reproduce.__doc__, "example: ecaffe reproduce voc2011 --steps 2000"
    experiments = commands.add_parser("reproduce", help=about, description=about, epilog=example).add_subparsers(
        dest="experiment", metavar="EXPERIMENT", required=True
    )
    parser = _segmentation(
        experiments, "voc", "The paper's segmentation nets on any data set.", "a segmentation set", "Oxford's VGG-16"
    )
    add_classes(parser)
    add_void(parser)
    add_bands(parser)
    add_layout(parser)
    for year in (2011, 2012):
        data = "your own copy of VOC and SBD, unpacked below this folder"
        parser = _segmentation(experiments, f"voc{year}", f"Segmentation on VOC {year}.", data, "the published FCNs")
        parser.add_argument(
            "--test-data", type=Path, metavar="DIR", help="VOC's test set, for the test server's archives"
        )
    weights = f"{_VGG16}; default: fetch Oxford's"
    parser = _experiment(experiments, "cub", "Localization on CUB-200-2011.", "your own copy of CUB", weights)
    add_scda_options(parser)
    parser.add_argument("--own-size", action="store_true", help="keep each image's size, which is the default")
    data = "your own copy of Indoor-67, with its lists"
    _fine_tuning(experiments, "indoor", "Classification on Indoor-67.", data, "Oxford's")
    parser = _fine_tuning(experiments, "age", "Apparent age on ChaLearn.", "your own copy of ChaLearn 2015", "VGG-Face")
    add_face_options(parser)

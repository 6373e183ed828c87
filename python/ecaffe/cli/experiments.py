"""Commands that run from start to finish: demo and reproduce."""

import shlex
import string
from pathlib import Path

import ecaffe
from ecaffe import files
from ecaffe.cli import show
from ecaffe.cli.options import (
    Arguments,
    Commands,
    Parser,
    add_face_options,
    add_precision,
    add_scda_options,
    command,
    whole,
)
from ecaffe.errors import has_caffe, verb


def _demo(args: Arguments) -> int:
    """Make a net dense, verify and train it, and draw pixel features, in a few minutes."""
    from ecaffe.api.choosing import use_caffe
    from ecaffe.comparison.results import HOW_TO_READ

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


@verb
def _reproduce(args: Arguments) -> None:
    """Run one of the paper's experiments, from the downloads to its tables."""
    from ecaffe.api.choosing import use_caffe
    from ecaffe.engines.caffe.engine import CaffeEngine
    from ecaffe.experiments import cub, experiment, fine_tuned, sources, voc

    name, folder = args.experiment, args.experiment.rstrip(string.digits)
    out, prototxts = args.out or Path("runs", name), args.prototxt or experiment.PROTOTXTS / folder
    own = {
        key: getattr(args, key)
        for key in ("test_data", "size", "own_size", "component", "aligned", "mtcnn")
        if key in args
    }
    use_caffe()
    with show.progress() as progress:
        given = experiment.Experiment(
            out, prototxts, sources.read_sources(args.sources), progress, show.say, args.data, args.weights,
            getattr(args, "steps", None), own, getattr(args, "without", ()), getattr(args, "precision", None),
        )  # fmt: skip
        engine = CaffeEngine(given.precision)
        show.say(f"device: {engine.training_device() if 'steps' in args else engine.device()}")
        given.require_inputs()
        runs = {"cub": cub.run, "indoor": fine_tuned.indoor, "age": fine_tuned.age}
        tables = voc.Voc(given, int(name[3:])).run() if folder == "voc" else runs[name](given)
    files.write(out / "tables.md", tables)
    if args.json:
        return show.as_json({"out": out, "tables": tables})
    return print(f"{tables}\nwrote {out / 'tables.md'}, and the pictures beside it")


def _experiment(experiments: Commands, name: str, about: str, data: str, weights: str, trains: bool = True) -> Parser:
    parser = command(experiments, name, _reproduce, f"ecaffe reproduce {name} --data ~/datasets/{name}", about)
    parser.add_argument("--out", type=Path, metavar="DIR", help=f"default: runs/{name}")
    parser.add_argument("--data", type=Path, metavar="DIR", help=f"your own copy of {data}")
    parser.add_argument("--weights", type=Path, metavar="W", help=f"your own copy of {weights}")
    parser.add_argument(
        "--prototxt", type=Path, metavar="DIR", help="this experiment's nets; default: the installed ones"
    )
    parser.add_argument("--sources", metavar="FILE", help="JSON with other addresses and checksums for the downloads")
    if trains:
        parser.add_argument("--steps", type=whole(), metavar="N", help="for each net; default: its solver's max_iter")
        add_precision(parser, "default: float32; a GPU that has tf32 trains in that")
        rows = ("control", "distil") if name.startswith("voc") else ("control",)
        parser.add_argument("--without", action="append", default=[], choices=rows,
                            help="leave out this row, which the paper does not have; may be repeated")  # fmt: skip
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
    for year in (2011, 2012):
        parser = _experiment(
            experiments, f"voc{year}", f"Segmentation on VOC {year}.", "VOC and SBD, unpacked below this folder",
            "the three FCN caffemodels, of either generation, in one folder",
        )  # fmt: skip
        parser.add_argument(
            "--test-data", type=Path, metavar="DIR", help="VOC's test set, for the test server's archives"
        )
    parser = _experiment(experiments, "cub", "Localization on CUB-200-2011.", "CUB", "VGG-16's caffemodel", False)
    add_scda_options(parser, "224, which gives the paper's 7x7 pool5")
    parser.add_argument("--own-size", action="store_true", help="keep each picture's size, as SCDA's authors do")
    _experiment(
        experiments, "indoor", "Classification on Indoor-67.", "Indoor-67, with its lists", "VGG-16's caffemodel"
    )
    add_face_options(
        _experiment(experiments, "age", "Apparent age on ChaLearn.", "ChaLearn 2015", "VGG-Face's caffemodel")
    )

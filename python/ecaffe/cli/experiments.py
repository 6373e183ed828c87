"""Commands that run from start to finish: demo and reproduce."""

import shlex
import sys
from pathlib import Path

from ecaffe.cli import show
from ecaffe.cli.options import Arguments, Commands, command, whole


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def _demo(args: Arguments) -> int:
    """Import, densify, verify, train and copy back, in a few minutes."""
    from ecaffe.demo import demo

    with show.progress() as progress:
        result = demo(args.out, _say, progress, args.steps)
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
    return int(not result.verification.ok)


def _reproduce(args: Arguments) -> None:
    """Run one of the paper's experiments, from the downloads to its tables."""
    from ecaffe.tasks import voc_paper

    out, sources = args.out or Path("runs", args.experiment), voc_paper.read_sources(args.sources)
    with show.progress() as progress:
        given = args.prototxt, args.data, args.weights, args.test_data, args.steps
        tables = voc_paper.Experiment(int(args.experiment[3:]), out, *given, sources, progress).run(_say)
    if args.json:
        return show.as_json({"tables": out / "tables.md", "figure": out / "figure.png", "scores": out / "scores"})
    return print(f"{tables}\nwrote {out / 'tables.md'} and {out / 'figure.png'}")


def add_commands(commands: Commands) -> None:
    parser = command(commands, "demo", _demo, "ecaffe demo --out demo")
    parser.add_argument(
        "-o", "--out", type=Path, default=Path("ecaffe-demo"), metavar="DIR", help="default: ecaffe-demo"
    )
    parser.add_argument(
        "--steps", type=whole(), default=150, metavar="N", help="of the baseline's training; default: 150"
    )

    parser = command(commands, "reproduce", _reproduce, "ecaffe reproduce voc2011 --steps 2000")
    parser.add_argument("experiment", choices=("voc2011", "voc2012"))
    for flag, meaning in (
        ("--out", "default: runs/EXPERIMENT"),
        ("--data", "your own VOC and SBD, unpacked somewhere below this folder"),
        ("--weights", "your own FCN-32s, -16s and -8s caffemodels, of either generation"),
        ("--test-data", "VOC's test set, for the test server's archives"),
    ):
        parser.add_argument(flag, type=Path, metavar="DIR", help=meaning)
    parser.add_argument(
        "--prototxt", type=Path, default=Path("prototxt/voc"), metavar="DIR", help="default: prototxt/voc"
    )
    parser.add_argument("--steps", type=whole(), metavar="N", help="for each dense net; default: its solver's max_iter")
    parser.add_argument("--sources", metavar="FILE", help="JSON with other addresses and checksums for the downloads")

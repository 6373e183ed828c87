"""Commands that run from start to finish: demo and reproduce."""

import shlex
from typing import TYPE_CHECKING

import ecaffe
from ecaffe.api.configs.experiments import EXPERIMENTS, DemoConfig, ReproduceConfig
from ecaffe.cli import show
from ecaffe.cli.calling import call
from ecaffe.cli.parser import Arguments, Commands, command
from ecaffe.errors import has_caffe

if TYPE_CHECKING:
    from ecaffe.api.demo_result import Demo


def _show_demo(demo: "Demo") -> None:
    from ecaffe.training.comparison.results import HOW_TO_READ

    made = ["Made:", *(f"  {name:10} {path}" for name, path in demo.files.items())]
    path = {name: shlex.quote(str(path)) for name, path in demo.files.items()}
    if not demo.comparison:
        train = f"  ecaffe train segment --data {path['data']} --backbone facebook/dinov2-small --freeze --out run"
        show.result("\n".join([*made, "Try next:", train]))
        return

    print()
    show.tables([demo.comparison.tables()["Nets"]])
    lines = [
        "The control is the baseline trained as long as the dense net; dpoa is the dense weights in the original.",
        "",
        *made,
        "",
        "Try next:",
        f"  ecaffe inspect {path['dense net']}",
        f"  ecaffe verify {path['original']} {path['dense net']} --weights {path['weights']} --size 201x263",
        f"  ecaffe predict segment {path['data']}/JPEGImages/val_000.jpg --model {path['runs']}/dense --out masks",
        "  ecaffe compare segment --data YOUR_DATA --out runs",
        "",
        f"Open {demo.files['plot']}. {HOW_TO_READ}",
    ]
    show.result("\n".join(lines))


def _demo(args: Arguments) -> int:
    from ecaffe.api.choosing import use_caffe

    if has_caffe():
        use_caffe()
        show.device()
    demo = call(ecaffe.demo, args)
    has_failed = demo.verification is not None and not demo.verification.ok
    if not args.json and not has_failed:
        _show_demo(demo)
    return int(has_failed)


def _reproduce(args: Arguments) -> None:
    from ecaffe.api.reproducing import reproduce

    result = call(lambda **values: reproduce(args.config(**values)), args)
    if not args.json:
        show.result(f"{result.tables}\nwrote {result.out / 'tables.md'}")


def add_commands(commands: Commands) -> None:
    command(commands, DemoConfig, _demo, needs_caffe=False)
    about = ReproduceConfig.__doc__
    parser = commands.add_parser("reproduce", description=about, epilog=f"example: {ReproduceConfig.example}")
    experiments = parser.add_subparsers(dest="experiment", metavar="EXPERIMENT", required=True)
    for config in EXPERIMENTS:
        command(experiments, config, _reproduce, is_listed=True)

"""Commands on data: train, evaluate, predict, compare, localize."""

import os
import sys
from pathlib import Path
from typing import Any

import ecaffe
from ecaffe import files
from ecaffe.api.configs.applying import EvaluateConfig, LocalizeConfig, PredictConfig
from ecaffe.api.configs.training import CompareConfig, TrainConfig
from ecaffe.cli import show
from ecaffe.cli.calling import call
from ecaffe.cli.parser import Arguments, Commands, command
from ecaffe.errors import EcaffeError, listing


def _train(args: Arguments) -> None:
    written = call(ecaffe.train, args)
    if not args.json:
        show.result(f"wrote {written.net} and {written.weights}")


def _evaluate(args: Arguments) -> None:
    from ecaffe.training.comparison.tables import score_tables

    is_own_run = os.access(Path(args.model, "run.json"), os.W_OK) and os.access(args.model, os.W_OK)
    if is_own_run and not args.plot and args.task != "age":
        args.plot = Path(args.model, f"confusion-{args.split or EvaluateConfig.split}.png")
    scores = call(ecaffe.evaluate, args)
    if not args.json:
        show.tables(reversed(score_tables({files.real(args.model).stem: scores}, []).values()))


def _show_predictions(args: Arguments, predictions: Any) -> None:
    if not args.json:
        print(files.printable(predictions.csv()) if sys.stdout.isatty() else predictions.csv(), end="")
        if args.out:
            show.notes([f"The results are in {args.out}."])
    if predictions.failed:
        raise EcaffeError("These images were left out:\n  " + listing(predictions.failed, "\n  ", 100))


def _show_comparison(args: Arguments, comparison: Any) -> None:
    if args.json:
        return
    show.tables(reversed(comparison.tables().values()))
    if args.out:
        show.result(f"wrote {Path(args.out, 'report.html')} and report.json")


def _predict(args: Arguments) -> None:
    if args.task == "segment" and not args.out:
        raise EcaffeError("The masks need a folder. Give one with --out.")
    _show_predictions(args, call(ecaffe.predict, args))


def _compare(args: Arguments) -> None:
    _show_comparison(args, call(ecaffe.compare, args))


def _localize(args: Arguments) -> None:
    show.device()
    result = call(ecaffe.localize, args)
    if args.dataset:
        _show_comparison(args, result)
    else:
        _show_predictions(args, result)


def add_commands(commands: Commands) -> None:
    command(commands, TrainConfig, _train, needs_caffe=False, parallel=True)
    command(commands, EvaluateConfig, _evaluate, needs_caffe=False, parallel=True)
    command(commands, PredictConfig, _predict, needs_caffe=False)
    command(commands, CompareConfig, _compare, needs_caffe=False, parallel=True)
    command(commands, LocalizeConfig, _localize)

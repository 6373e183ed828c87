"""Scene classification on Indoor-67 and apparent age on ChaLearn: a baseline, the dense net from it, and dpoa."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ecaffe.comparison import report
from ecaffe.comparison.conclusion import BASELINE, CONTROL, DENSE, conclude
from ecaffe.comparison.judge import Contestant, Judge
from ecaffe.engines.caffe import starts
from ecaffe.engines.caffe.aligner import Aligner
from ecaffe.engines.caffe.engine import CaffeEngine
from ecaffe.engines.caffe.own_solver import OwnSolver
from ecaffe.errors import EcaffeError
from ecaffe.experiments.experiment import Experiment
from ecaffe.tasks.age.task import Age
from ecaffe.tasks.classify import Classify
from ecaffe.tasks.scores import title_of
from ecaffe.tasks.task import SomeTask, Source
from ecaffe.training import loop
from ecaffe.training.job import Job
from ecaffe.training.run import Run

TRAINED = ("baseline", "dense")
PAPER = {
    "classify": {
        "the paper's accuracy": {"baseline": "73.06", "dense": "73.51", "dpoa": "74.02"},
        "the paper's ms, on a GPU": {"baseline": "44", "dense": "132", "dpoa": "44"},
    },
    "age": {"the paper's MAE": {"baseline": "6.82", "dense": "5.28", "dpoa": "6.19"}},
}


def _solvers(given: Experiment) -> dict[str, OwnSolver]:
    """The control is the baseline's net under the dense net's solver."""
    solvers = {name: OwnSolver.read(given.file(name, "solver"), given.steps) for name in TRAINED}
    passes = {name: 3 * own.solver.max_iter * own.sampling.batch + 2000 for name, own in solvers.items()}
    if "control" not in given.without:
        solvers["control"] = replace(OwnSolver.read(given.file("baseline", "solver")), solver=solvers["dense"].solver)
        solvers["control"].source.proto.python_param.param_str = solvers["dense"].source.proto.python_param.param_str
        passes["baseline"] += passes["dense"]
    given.forecast(passes, None, memory=12, disk=16)
    return solvers


def _run(given: Experiment, solvers: dict[str, OwnSolver], task: SomeTask, source: Source, weights: Path) -> str:
    costs: dict[str, float] = {
        name: own.solver.max_iter * given.flop(name.replace("control", "baseline"), None)
        for name, own in solvers.items()
    }
    data, engine = task.open(source, given.progress), CaffeEngine(given.precision)
    job = Job(task, data, source.folder, given.with_total(costs))
    judge = Judge(engine, job, given.out / "scores")
    runs = {stage: Run(given.out / stage.name) for stage in (BASELINE, DENSE, CONTROL) if stage.name in solvers}
    for stage, run in runs.items():
        own = solvers[stage.name]
        last = [x for x in own.net.layers if x.proto.type in ("Convolution", "EConv", "InnerProduct")][-1]
        options = last.proto.inner_product_param if last.proto.type == "InnerProduct" else last.proto.convolution_param
        options.num_output = task.outputs(data)  # for another set in the same layout
        if stage == BASELINE:
            loop.train(engine, job, run, starts.by_solver(job, run, own, weights, [last.name]))
        else:
            start = partial(starts.by_solver, job, run, own, runs[BASELINE].weights, [])
            loop.train_after(runs[BASELINE], engine, job, run, start)
        given.say(f"{stage.name}: {title_of(task.metric)} {judge.score(stage.name, Contestant(run))[0].score:.2f}")
    steps = {stage.name: run.finished_steps for stage, run in runs.items()}
    schedule = "The baseline took {baseline:,} steps and the dense net {dense:,} more; the paper gives no schedule."
    result = conclude(engine, job, {0: runs}, given.out, {"steps": steps}, schedule.format(**steps))
    tables = result.tables()
    for title, figures in PAPER[task.name].items():
        tables["Nets"] = report.with_column(tables["Nets"], title, figures)
    counts = f"{len(data.train):,} pictures to train on and {len(data.val):,} to score."
    return report.markdown_page(task.title, [counts, schedule.format(**steps), *result.notes], tables)


def indoor(given: Experiment) -> str:
    solvers, folder = _solvers(given), given.data or given.unpacked("indoor", "--data")
    for split in () if given.data else ("Train", "Test"):
        given.fetch(f"indoor-{split.lower()}", f"data/indoor/{split}Images.txt", "--data")
    return _run(given, solvers, Classify(), Source(folder), given.vgg16())


def age(given: Experiment) -> str:
    if not given.data:
        raise EcaffeError("ChaLearn 2015 is given out by registration only. Name your copy's folder with --data.")
    solvers = _solvers(given)
    weights = given.weights or next(given.unpacked("vgg-face", "--weights").rglob("[!.]*.caffemodel"), None)
    if not weights:
        raise EcaffeError(f"{given.out / 'data/vgg-face'}: it holds no caffemodel. Give VGG-Face's with --weights.")
    options: dict[str, Any] = given.options
    return _run(given, solvers, Age(Aligner), Source(given.data, **options), weights)

"""Scene classification on Indoor-67 and apparent age on ChaLearn: a baseline, the dense net from it, and dpoa."""

from functools import partial
from pathlib import Path

from ecaffe.caffe.engine import CaffeEngine
from ecaffe.caffe.graph.prototxt import Layer
from ecaffe.caffe.training import solver_training
from ecaffe.caffe.training.own_solver import OwnSolver
from ecaffe.errors import EcaffeError
from ecaffe.paper.age.aligner import Aligner
from ecaffe.paper.age.task import Age
from ecaffe.paper.experiment import Experiment
from ecaffe.paper.plan import Kind, Rehearsal, Scoring, StepPlan, Training, require_same_options
from ecaffe.tasks.classify import Classify
from ecaffe.tasks.scores import title_of
from ecaffe.tasks.task import SomeTask, Source
from ecaffe.training import loop
from ecaffe.training.comparison import report
from ecaffe.training.comparison.conclusion import BASELINE, CONTROL, DENSE, TIMED_ROUNDS, Stage, conclude
from ecaffe.training.comparison.judge import Contestant, Judge
from ecaffe.training.comparison.results import EXAMPLES
from ecaffe.training.job import Job
from ecaffe.training.run import Run

PAPER = {
    "classify": {
        "the paper's accuracy": {"baseline": "73.06", "dense": "73.51", "dpoa": "74.02"},
        "the paper's ms, on a GPU": {"baseline": "44", "dense": "132", "dpoa": "44"},
    },
    "age": {"the paper's MAE": {"baseline": "6.82", "dense": "5.28", "dpoa": "6.19"}},
}
_PAPERS_SETTING = {
    "classify": "The paper has Indoor-67, with about 5,360 and 1,340, and Oxford's VGG-16.",
    "age": "The paper has ChaLearn 2015, with 2,476 and 1,136, and VGG-Face.",
}


def _solvers(given: Experiment) -> dict[Stage, OwnSolver]:
    """The control is the baseline's net, under the dense net's solver and on its batches."""
    require_same_options(given)
    solvers = {stage: OwnSolver.read(given.file(stage.name, "solver")) for stage in (BASELINE, DENSE)}
    if "control" not in given.without:
        solvers[CONTROL] = OwnSolver.read(given.file("baseline", "solver"))
        solvers[CONTROL].solver.CopyFrom(solvers[DENSE].solver)
        solvers[CONTROL].source.proto.python_param.param_str = solvers[DENSE].source.proto.python_param.param_str
    for own in solvers.values():
        if batch := given.options.get("batch"):
            own.set_sampling(batch=batch)
    return solvers


def _score_layer(own: OwnSolver) -> Layer:
    return [layer for layer in own.net.layers if layer.proto.type in ("Convolution", "EConv", "InnerProduct")][-1]


def _set_outputs(own: OwnSolver, count: int) -> None:
    """For another set in the same layout."""
    proto = _score_layer(own).proto
    options = proto.inner_product_param if proto.type == "InnerProduct" else proto.convolution_param
    options.num_output = count


def _kind(stage: Stage) -> Kind:
    return "dense" if stage == DENSE else "original"


def _settle_schedule(given: Experiment, job: Job, solvers: dict[Stage, OwnSolver], weights: Path) -> None:
    trainings = {stage.name: Training(_kind(stage), own) for stage, own in solvers.items()}
    kinds: list[Kind] = [*map(_kind, solvers), "original"]  # and dpoa
    counts = (len(job.data.val), EXAMPLES * (1 + TIMED_ROUNDS))  # the scores, and the report's examples
    plan = StepPlan(given, job, trainings, [Scoring(kind, count) for kind in kinds for count in counts])
    firsts = {_kind(stage): solvers[stage] for stage in (BASELINE, DENSE)}
    plan.schedule({kind: Rehearsal(own, weights, [_score_layer(own).name]) for kind, own in firsts.items()})
    plan.announce()
    job.progress = plan.progress()


def _run(given: Experiment, task: SomeTask, solvers: dict[Stage, OwnSolver], source: Source, weights: Path) -> str:
    job = Job.open(task, source, Run(given.out / BASELINE.name), given.progress)
    for own in solvers.values():
        _set_outputs(own, task.outputs(job.data))
    _settle_schedule(given, job, solvers, weights)
    engine = CaffeEngine(given.precision)
    judge = Judge(engine, job, given.out / "scores")
    runs = {stage: Run(given.out / stage.name) for stage in solvers}
    for stage, run in runs.items():
        own = solvers[stage]
        if stage == BASELINE:
            loop.train(solver_training.method(job, run, own, weights, [_score_layer(own).name], given.precision), run)
        else:
            from_baseline = partial(solver_training.method, job, run, own, runs[BASELINE].weights, [], given.precision)
            loop.train_after(runs[BASELINE], from_baseline, run)
        given.say(f"{stage.name}: {title_of(task.metric)} {judge.score(stage.name, Contestant(run))[0].score:.2f}")
    steps = {stage.name: run.finished_steps for stage, run in runs.items()}
    schedule = (
        f"The baseline took {steps['baseline']:,} steps of {solvers[BASELINE].sampling.batch} images, and the dense "
        f"net {steps['dense']:,} more; the paper gives no schedule."
    )
    result = conclude(engine, job, {0: runs}, given.out, {"steps": steps}, schedule, every_density=False)
    tables = result.tables()
    for title, figures in PAPER[task.name].items():
        tables["Nets"] = report.with_column(tables["Nets"], title, figures)
    origin = given.origin(weights, "vgg16" if task.name == "classify" else "vgg-face")
    setting = (
        f"{len(job.data.train):,} images to train on and {len(job.data.val):,} to score; the start weights are "
        f"{origin}. {_PAPERS_SETTING[task.name]}"
    )
    return report.markdown_page(f"{task.title} on {result.data}", [setting, schedule, *result.notes], tables)


def indoor(given: Experiment) -> str:
    solvers = _solvers(given)  # a fault in them is found before any download
    folder = given.data or given.unpacked("indoor", "--data")
    if not given.data:
        for split in ("Train", "Test"):
            given.fetch(f"indoor-{split.lower()}", f"data/indoor/{split}Images.txt", "--data")
    return _run(given, Classify(), solvers, Source(folder), given.vgg16())


def age(given: Experiment) -> str:
    if not given.data:
        raise EcaffeError("ChaLearn 2015 is given out by registration only. Name your copy's folder with --data.")
    solvers = _solvers(given)
    weights = given.weights or next(given.unpacked("vgg-face", "--weights").rglob("[!.]*.caffemodel"), None)
    if not weights:
        raise EcaffeError(f"{given.out / 'data/vgg-face'}: it holds no caffemodel. Give VGG-Face's with --weights.")
    source = Source(given.data, aligned=given.options.get("aligned", False), mtcnn=given.options.get("mtcnn"))
    return _run(given, Age(Aligner), solvers, source, weights)

"""The verbs that train: train and compare."""

import math
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from ecaffe import outputs, ranks
from ecaffe.api.arguments import Written, bands_of, label_flags, layout_flags, names, source_of
from ecaffe.api.choosing import engine_named, engine_to_train, task_named
from ecaffe.api.configs.training import CompareConfig, LearningOptions, NetOptions, SupervisedConfig, TrainConfig
from ecaffe.api.data_inspection import draw_contact_sheet
from ecaffe.api.verbs import verb
from ecaffe.datasets import splits
from ecaffe.errors import EcaffeError, needing_extra
from ecaffe.records import Record
from ecaffe.tasks.task import SomeTask, Source
from ecaffe.training import hyperparameters, loop
from ecaffe.training.comparison import stages
from ecaffe.training.comparison.results import Comparison
from ecaffe.training.engine import Engine
from ecaffe.training.hyperparameters import Hyperparameters
from ecaffe.training.job import Job, held_out_count
from ecaffe.training.run import Run


def _task_of(config: SupervisedConfig, **more: object) -> SomeTask:
    own = {"head": config.head, "loss": config.loss, "class_weights": config.class_weights}
    return task_named(config.task, **own, **label_flags(config), **layout_flags(config), **more)


def _given_hyperparameters(config: SupervisedConfig) -> Record:
    """Return those that the user has set, but for the length."""
    given = config.given(NetOptions) | config.given(LearningOptions)
    if isinstance(config, TrainConfig):
        own = {"output_stride": config.output_stride, "recipe": config.recipe, "longest": config.longest}
        given |= {name: value for name, value in own.items() if value is not None}
        if config.freeze:
            given["freeze"] = True
    return given


def _defaults(task: SomeTask, config: SupervisedConfig, given: Record) -> Record:
    defaults: Record = dict(task.schedule)
    if config.optimizer == "adamw":
        defaults["decay"] = hyperparameters.ADAMW_DECAY
    if "freeze" in given:
        with needing_extra("torch", "--freeze"):
            from ecaffe.torch.training import frozen_head
        defaults |= frozen_head.defaults(task, Run(config.out), [*given, "epochs"] if config.epochs else given)
    elif "longest" in given:
        raise EcaffeError("--longest is for --freeze. Fine-tuning works on crops: leave it out.")
    if "recipe" in given and "output_stride" not in given:
        raise EcaffeError("--recipe says how a dense net learns. Add --output-stride N, or leave it out.")
    return defaults


def _hyperparameters(task: SomeTask, config: SupervisedConfig) -> Hyperparameters:
    """Fill in all that does not depend on the data."""
    given = _given_hyperparameters(config)
    values = _defaults(task, config, given) | given
    values.pop("class_weights", None)
    for name in ("backbone", "weights"):
        if getattr(config, name):
            values[name] = str(getattr(config, name))
    return Hyperparameters(new=tuple(names(config.new)), **values)


def _steps(config: SupervisedConfig, job: Job, batch: int) -> int | None:
    if config.epochs is None:
        return config.steps
    if config.steps is not None:
        raise EcaffeError("Give --steps, or --epochs above 0; not both.")
    samples = config.epochs * (len(job.data.train) - len(job.held_out))
    return math.ceil(samples / (batch * ranks.count()))


def _flips(config: SupervisedConfig, job: Job, first: Run) -> bool:
    if not config.flip:
        return False
    if first.is_started:
        return bool(first.settings().get("flip", True))
    sided = hyperparameters.sided_classes(job.data.summary.classes)
    if sided:
        job.note(f"The images are not flipped, as that would turn the class '{sided[0]}' into its mirror image.")
    return not sided


def _fitted_to_data(params: Hyperparameters, config: SupervisedConfig, job: Job, first: Run) -> Hyperparameters:
    steps = _steps(config, job, params.batch) or params.steps
    class_weights = hyperparameters.class_weights(config.class_weights, job.data.summary)
    return replace(params, steps=steps, class_weights=class_weights, flip=_flips(config, job, first))


def _open_job(task: SomeTask, source: Source, config: SupervisedConfig, first: Run, usual_share: float | None) -> Job:
    """`first` is the first run that it will train. With no --hold-out, a new run holds the `usual_share` out."""
    job = Job.open(task, source, first, config.progress)
    count = len(job.data.train)
    if config.hold_out is not None:
        held_out = held_out_count(config.hold_out, task, count)
    elif first.is_started:
        held_out = min(first.settings()["held_out"], count - 1)
    else:
        held_out = held_out_count(usual_share, task, count)
    job.hold_out(held_out, first)
    return job


def _prepare(job: Job, engine: Engine, config: SupervisedConfig) -> None:
    """Have the job say what it has read, before its first step."""
    if config.validate_every and not job.held_out:
        raise EcaffeError("--validate-every needs images to validate on. Add --hold-out 0.1.")

    def report(run: Run) -> None:
        if not run.contact_sheet.exists():
            draw_contact_sheet(job.task, job.data, run.contact_sheet)
        job.data.summary.contact_sheet = run.contact_sheet
        job.on_accepted = lambda run: None
        config.say(job.data.summary.text())
        if job.held_out:
            config.say(f"held out: {len(job.held_out):,} of the training images, to validate on (--hold-out)")
        config.say(f"device: {engine.training_device()}")

    job.on_accepted = report
    job.validate_every = config.validate_every


def _require_recipes(engine: Engine, task: SomeTask, wanted: Collection[str]) -> None:
    known = engine.recipes(task)
    unknown = [name for name in wanted if name not in known]
    if unknown:
        raise EcaffeError(
            f"The task '{task.name}' has no recipe '{unknown[0]}' on {engine.name}. Give one of: {', '.join(known)}."
        )


def _train_with_solver(task: SomeTask, config: TrainConfig) -> Written:
    if _given_hyperparameters(config) or config.engine == "torch":
        raise EcaffeError(
            "--solver may take --weights, --steps, --epochs, --hold-out and --new. Set all else in its files."
        )
    engine = engine_named("caffe", config.precision)
    from ecaffe.caffe.training import own_solver, solver_training

    own = own_solver.OwnSolver.read(str(config.solver), config.steps)
    source = replace(Source.of(own.sampling), folder=config.data, bands=bands_of(config), **label_flags(config))
    if layout_flags(config):
        source = replace(source, choices=source_of(config.data, config).choices)
    run = Run(config.out, engine.name)
    job = _open_job(task, source, config, run, usual_share=0)
    if config.hold_out is None:
        job.held_out = job.held_out or own.sampling.held_out(len(job.data.train))
    own.solver.max_iter = _steps(config, job, own.sampling.batch * own.solver.iter_size) or own.solver.max_iter

    method = solver_training.method(job, run, own, config.weights, names(config.new), config.precision)
    _prepare(job, engine, config)
    loop.train(method, run)
    return Written(run.net, run.weights, job.data.notes)


@verb(TrainConfig)
def train(config: TrainConfig) -> Written:
    """Train in the run folder `out`, or resume there; with more `steps`, a finished run trains on.

    By default the backbone is fine-tuned. `output_stride` trains its dense form, and `freeze` only a head on its pixel
    features. With `solver`, that file and its net are what runs, from `weights`.

    Example:
        ecaffe.train("segment", "roads", "runs/roads", backbone="facebook/dinov2-small", freeze=True)
    """
    recipe = None if config.recipe == "paper" else config.recipe
    task = _task_of(config, recipe=recipe, longest=config.longest)
    if config.solver:
        return _train_with_solver(task, config)

    params = _hyperparameters(task, config)
    source = source_of(config.data, config)
    if params.freeze and task.name == "segment":
        source = replace(source, choices=replace(source.choices, rule=splits.SplitRule(splits.unless_few)))
    job = _open_job(task, source, config, Run(config.out), usual_share=None)
    params = _fitted_to_data(params, config, job, Run(config.out))
    engine = engine_to_train(config.engine, job, params, Run(config.out), config.precision)
    _require_recipes(engine, task, [config.recipe] if config.recipe else [])

    run = Run(config.out, engine.name)
    method = engine.method(job, run, params)
    _prepare(job, engine, config)
    loop.train(method, run)
    return Written(run.net, run.weights, job.data.notes)


@verb(CompareConfig)
def compare(config: CompareConfig) -> Comparison:
    """Train and score baseline, control, dense and dpoa; write report.html and report.json into `out`.

    Example:
        print(ecaffe.compare("segment", "roads", "runs/compare").nets["dense"].score)
    """
    task = _task_of(config)
    baseline = _hyperparameters(task, config)
    first = Run(Path(config.out, "baseline"))
    job = _open_job(task, source_of(config.data, config), config, first, usual_share=0)
    baseline = _fitted_to_data(baseline, config, job, first)
    engine = engine_to_train(config.engine, job, baseline, first, config.precision)
    recipes = list(dict.fromkeys(names(config.recipe)))
    _require_recipes(engine, task, recipes)
    _prepare(job, engine, config)

    outputs.claim_folder(Path(config.out), stages.FILES, is_own=first.is_started)
    design = stages.Design(
        baseline=baseline,
        output_stride=config.output_stride,
        extra_steps=config.extra_steps or max(baseline.steps * 2 // 5, 1),
        recipes=[*recipes] or [None],
        seeds=config.seeds,
        same_time=config.same_time,
    )
    return stages.compare(engine, job, Path(config.out), design, config.say)

"""Fine-tuning on Caffe: it gives a backbone the task's head, makes it dense if asked, and writes the solver."""

import copy
from dataclasses import replace

from ecaffe.caffe.graph import graph
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.graph.schema import Message, SolverParameter
from ecaffe.caffe.nets import classes, widening
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.weights import preprocessing_for
from ecaffe.caffe.training import losses, needs
from ecaffe.caffe.training.dense_recipes import DenseTraining
from ecaffe.caffe.training.method import CaffeMethod, require_room, sampling_for, start_copies
from ecaffe.caffe.training.own_solver import OwnSolver
from ecaffe.caffe.training.task_nets import NETS
from ecaffe.errors import listing
from ecaffe.tasks.sampling import Sampling
from ecaffe.training import heads
from ecaffe.training.engine import Needs
from ecaffe.training.hyperparameters import HEAD_RATE, POLY_POWER, RATE, SNAPSHOT_EVERY, Hyperparameters
from ecaffe.training.job import Job
from ecaffe.training.run import Run


def _solver(params: Hyperparameters) -> Message:
    solver = SolverParameter(
        type={"adam": "Adam", "adamw": "AdamW"}[params.optimizer],
        base_lr=params.rate,
        momentum=0.9,
        lr_policy=params.schedule,
        max_iter=params.steps,
        snapshot=SNAPSHOT_EVERY,
        display=20,
        average_loss=20,
        random_seed=params.seed % 2**32,
    )
    if params.schedule == "poly":
        solver.power = POLY_POWER
    if params.decay:
        solver.weight_decay = params.decay
    return solver


def _dense_training(
    job: Job, params: Hyperparameters, original: NetFile, sampling: Sampling
) -> tuple[Hyperparameters, DenseTraining]:
    nets = NETS[job.task.name]
    dense = nets.dense(original, params.output_stride or 1)
    name = params.recipe or nets.default_recipe(original)
    own = sampling_for(job, sampling, dense)
    if [(x.before, x.after) for x in own.framings] != [(x.before, x.after) for x in sampling.framings]:
        sampling = own  # an unpadded net's dense form scores more of the image
    return replace(params, recipe=name), nets.dense_learning(original, dense, sampling, name)


def _for_these_classes(job: Job, net: NetFile, weights: Weights, by_name: bool) -> tuple[NetFile, list[str]]:
    """Fit a trained head to the data. Returns the net, and the layers that start afresh."""
    order = heads.class_order(job, net.records, graph.resolve(net).outputs[-1].channels, by_name)
    if order:
        classes.reorder(net, weights, order)
        return net, []
    outputs = job.task.outputs(job.data)
    net, fresh = classes.with_classes(net, weights, outputs, HEAD_RATE)
    job.note(f"The net now scores {outputs} classes of other names, so these layers start afresh: {listing(fresh)}.")
    return net, fresh


def _build(
    job: Job, params: Hyperparameters, backbone: NetFile, weights: Weights, precision: str | None, by_name: bool
) -> CaffeMethod:
    """Build the nets. The method's `contents` are left empty, as they are slow to compute."""
    nets = NETS[job.task.name]
    outputs = job.task.outputs(job.data)
    params = replace(params, rate=params.rate or RATE)
    job.task.require_own(backbone)
    backbone, notes = widening.widened(graph.with_fixed_padding(backbone), weights, job.data.pixel_scale.count)
    job.data.notes += notes

    net, added = nets.scoring_net(backbone, outputs, params)
    if not added:
        net, added = _for_these_classes(job, net, weights, by_name)

    preprocessing, notes = preprocessing_for(weights, net.records.get("preprocessing"), net.source)
    job.data.notes += notes
    sampling = sampling_for(job, job.sampling(params, preprocessing.record()), net)
    original = None
    if params.output_stride:
        original = nets.deployed(net, params.crop)
        params, training = _dense_training(job, params, net, sampling)
        net = training.net
        train_net = training.train_net
        added += start_copies(weights, training.copies)
    else:
        train_net = nets.learning(net, sampling)

    return CaffeMethod(
        inputs=job,
        settings=params.settings(),
        contents={},
        precision=precision,
        own=OwnSolver(_solver(params), losses.with_loss_of(params, train_net)),
        net=nets.deployed(net, params.crop),
        weights=weights,
        new=list(dict.fromkeys([*params.new, *(name for name in added if name not in weights.layers)])),
        original=original,
    )


def method(
    job: Job, run: Run, params: Hyperparameters, backbone: NetFile, weights: Weights, precision: str | None
) -> CaffeMethod:
    net_digest = backbone.digest()
    if params.output_stride and not params.recipe and run.is_started:
        params = replace(params, recipe=run.settings().get("recipe"))
    built = _build(job, params, backbone, weights, precision, heads.matches_by_name(run))
    built.contents = {"start weights": weights.digest(), "net": net_digest}
    return built


def needs_of(job: Job, params: Hyperparameters, backbone: NetFile, weights: Weights) -> Needs:
    """Estimate the training's memory and disk. It changes none of its arguments."""
    data = copy.copy(job.data)
    data.notes = []
    weights = replace(weights, layers=dict(weights.layers))
    own = _build(replace(job, data=data), params, backbone, weights, None, by_name=True).own
    require_room(own, params.backbone)
    return needs.of_training(own)

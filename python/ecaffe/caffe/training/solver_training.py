"""Training with a solver and a net as their user wrote them."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from ecaffe import files
from ecaffe.caffe.convert import pretrained
from ecaffe.caffe.graph.layers.upsampling import is_fixed_bilinear
from ecaffe.caffe.graph.placed import Variant
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.graph.schema import copy_of
from ecaffe.caffe.nets import trainable
from ecaffe.caffe.nets.builder import Builder
from ecaffe.caffe.runtime import network
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.weights import image_channels, preprocessing_for
from ecaffe.caffe.training.dense_recipes import DenseTraining
from ecaffe.caffe.training.method import CaffeMethod, sampling_for, start_copies
from ecaffe.caffe.training.own_solver import OwnSolver
from ecaffe.caffe.training.task_nets import NETS
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath
from ecaffe.records import Record
from ecaffe.tasks.sampling import Sampling
from ecaffe.training.job import Job
from ecaffe.training.run import Run


def _crops_as_written(own: OwnSolver) -> list[str]:
    """Caffe takes a Crop's missing offset for 0, where ecaffe's other verbs align it. Returns notes."""
    notes = []
    for node in own.placed(own.training()).nodes:
        if node.type == "Crop" and node.note:
            aligning = " ".join(f"offset: {offset}" for offset in node.layer.proto.crop_param.offset)
            notes.append(f"Crop '{node.name}' has no offset, so it trains with 0; {aligning} would align its bottoms.")
    for layer in own.net.layers if notes else ():
        if layer.proto.type == "Crop" and not layer.proto.crop_param.offset:
            layer.proto.crop_param.offset.append(0)
    return notes


def _deployed(job: Job, own: OwnSolver) -> NetFile:
    """What the solver would test, or if that lacks the scores, what it trains; with no loss."""
    trained = own.placed(own.training())
    nodes = network.predicting(trained.nodes)
    with suppress(EcaffeError):  # the net may never have been meant for that state
        nodes = network.predicting(own.placed(own.testing()).nodes) or nodes
    image = trained.nodes[0].tops[0]
    net = Builder.start(own.net.header.name, trained.size, image.name, image.channels).net
    net.layers += [node.layer for node in nodes]
    net.source = own.net.source
    return NETS[job.task.name].deployed(net, trained.size[0])


def _solver_settings(run: Run, own: OwnSolver) -> Record:
    """The run has copies of the two files. Their digests keep a later edit of the originals from being ignored."""
    as_started = copy_of(own.solver)
    if run.is_started:
        as_started.max_iter = run.record().first_steps
    return {
        "steps": own.solver.max_iter,
        "solver digest": files.digest(str(as_started)),
        "net digest": files.digest(own.net.text()),
        "seed": max(own.solver.random_seed, 0),
        "warm_up": own.warm_up,
    }


def _with_channels(job: Job, own: OwnSolver, weights: Weights) -> Sampling:
    source = own.source
    bands = job.data.pixel_scale.count
    wanted = trainable.data_layer(job.task.name, {})["python_param"]["layer"]
    sampling = own.sampling
    if source.proto.python_param.layer != wanted:
        raise source.error(f"the task '{job.task.name}' needs the data layer {wanted}. Check the task.")
    if sampling.split == "val":
        raise source.error("it reads the val split, which is for scoring. Train with the net that reads the other.")
    of_weights = image_channels([Variant(own.train_state, own.training().layers)], weights)
    channels = of_weights.get(source.proto.top[0], bands if bands > 3 else sampling.channels)
    if bands > 3 and channels != bands:
        raise source.error(f"the images have {bands} bands, and the weights take {channels}. Choose with --bands.")
    return replace(sampling, channels=channels)


def method(
    job: Job,
    run: Run,
    own: OwnSolver,
    start_from: AnyPath | Weights | None,
    new: Sequence[str],
    precision: str | None,
    dense: DenseTraining | None = None,
) -> CaffeMethod:
    """With no weights, every layer starts from its filler. `dense` is the recipe that wrote the net, if one did."""
    settings = _solver_settings(run, own)
    own = own.copy()
    start_from = start_from or own.weights
    if isinstance(start_from, Weights):
        weights = start_from
    else:
        weights = pretrained.read_weights(start_from) if start_from else Weights()
    if dense:
        new = [*new, *start_copies(weights, dense.copies)]

    sampling = _with_channels(job, own, weights)
    preprocessing, notes = preprocessing_for(weights, sampling.preprocessing, own.source.place)
    if notes:
        sampling = replace(sampling, preprocessing=preprocessing.record())
    data_layer = own.source.proto.python_param
    data_layer.param_str = json.dumps(sampling.record())
    if not run.is_started:
        for note in notes + _crops_as_written(own):
            job.note(note)

    net = dense.net if dense else _deployed(job, own)
    data_layer.param_str = json.dumps(sampling_for(job, job.for_this_data(sampling), net).record())
    if not start_from:
        nodes = own.placed(own.training()).nodes
        new = [node.name for node in nodes if node.weights and node.bottoms and not is_fixed_bilinear(node)]
    contents = {"start weights": weights.digest(), "net": ""}  # the settings have the net's digest
    return CaffeMethod(job, settings, contents, precision, own, net, weights, new)

"""What a Caffe run starts from: a backbone and a recipe, or a solver and net of one's own."""

import copy
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from ecaffe import files
from ecaffe.caffe.convert import pretrained
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.layers.upsampling import is_fixed_bilinear
from ecaffe.caffe.graph.placed import Variant
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.graph.schema import Message, SolverParameter, copy_of
from ecaffe.caffe.nets import classes, trainable, widening
from ecaffe.caffe.nets.builder import Builder
from ecaffe.caffe.runtime import caffemodel, memory, network
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.weights import Fitted, fit, image_channels, preprocessing_for, require_finite
from ecaffe.caffe.training import losses, needs
from ecaffe.caffe.training.dense_recipes import DenseTraining
from ecaffe.caffe.training.own_solver import OwnSolver, for_training_alone
from ecaffe.caffe.training.task_nets import NETS
from ecaffe.errors import EcaffeError, listing
from ecaffe.files import AnyPath
from ecaffe.records import Record, Records
from ecaffe.tasks.sampling import Sampling
from ecaffe.training.engine import Needs, Start
from ecaffe.training.job import Job
from ecaffe.training.recipe import HEAD_RATE, POLY_POWER, RATE, SNAPSHOT_EVERY, Recipe
from ecaffe.training.record import FORMAT
from ecaffe.training.run import Run


def require_room(given: OwnSolver, what: object) -> None:
    """Before a batch is drawn, which may itself be too large. A sample has values and gradients."""
    if given.sampling.crop:
        nodes = network.predicting(given.placed(given.training()).nodes)
        memory.require(nodes, what, "Use a smaller --crop or --batch.", given.sampling.batch, learns=True)


def solver_of(run: Run) -> OwnSolver:
    return OwnSolver(prototxt.read_solver(run.solver), prototxt.read(run.train_net))


def start_weights(run: Run) -> Weights:
    return caffemodel.read(run.start) if run.start.stat().st_size else Weights(source=str(run.start))


@dataclass
class _Makings:
    job: Job
    given: OwnSolver
    net: NetFile  # the deployed one
    weights: Weights
    new: Sequence[str]
    original: NetFile | None = None  # of a dense net

    def _fitted(self) -> Fitted:
        trained = self.given.placed(self.given.training()).nodes
        fitted = fit([node for node in trained if node.bottoms], self.weights, self.new)
        require_finite(fitted.layers, self.weights.source)
        return fitted

    def _check(self, run: Run) -> None:
        placed, wanted = graph.resolve(self.net), self.job.task.outputs(self.job.data)
        if placed.outputs[-1].channels != wanted:
            raise EcaffeError(
                f"{self.net.source}: the net gives {placed.outputs[-1].channels} scores, and the data needs {wanted}. "
                "Change its num_output, and name that layer with --new."
            )
        require_room(self.given, run.folder)
        self._fitted()
        known = {layer.name for layer in self.given.training().layers}
        for node in placed.nodes:
            if node.weights and node.name not in known and not is_fixed_bilinear(node):
                raise node.layer.error("it has weights, and is not in the TRAIN phase. Put it in both phases.")

    def _records(self, net: NetFile) -> Records:
        """A deployed net prepares its images as this training does, whatever an earlier one did."""
        sampling = self.given.sampling
        kept = {name: x for name, x in net.records.items() if x and name not in ("pictures", "densified", "scale")}
        kept["preprocessing"] = sampling.full_preprocessing
        if sampling.longest:
            kept["scale"] = {"longest": sampling.longest}
        return kept | self.job.records()

    def _write_nets(self, run: Run) -> Record:
        self._check(run)
        solver = for_training_alone(self.given.solver)
        solver.net, solver.snapshot_prefix = run.train_net.name, "snapshots/step"
        for path, net in ((run.net, self.net), (run.original, self.original)):
            if net:
                files.write(path, replace(net, records=self._records(net)).text())
        files.write(run.train_net, self.given.net.text())
        files.write(run.solver, trainable.solver_text(solver))
        return {"new": list(self.new), "test_interval": self.given.solver.test_interval}

    def _write_weights(self, run: Run) -> list[Path]:
        caffemodel.write(run.start, self._fitted().layers.items())
        return [run.start]

    def _has_the_weights_of(self, run: Run) -> bool:
        stored = start_weights(run).layers
        shared = stored.keys() & self.weights.layers.keys()
        then, now = (Weights({name: layers[name] for name in shared}) for layers in (stored, self.weights.layers))
        return bool(shared or not self.weights.layers) and then.digest() == now.digest()

    def start(self, run: Run, settings: Record, net_digest: str) -> Start:
        contents = {"start weights": self.weights.digest(), "net": net_digest}
        write_nets, write_weights = partial(self._write_nets, run), partial(self._write_weights, run)
        return Start(settings, contents, write_nets, write_weights, self._has_the_weights_of, self.weights.layers.clear)


def _start_copies(weights: Weights, copies: dict[str, str]) -> list[str]:
    """Give each copy its source's weights. Returns those whose source has none."""
    weights.layers |= {twin: weights.layers[source] for twin, source in copies.items() if source in weights.layers}
    return [twin for twin, source in copies.items() if source not in weights.layers]


def _for_net(job: Job, sampling: Sampling, net: NetFile) -> Sampling:
    channels = graph.resolve(net).nodes[0].tops[0].channels
    return NETS[job.task.name].framed(replace(sampling, channels=channels), net)


def _solver(recipe: Recipe) -> Message:
    solver = SolverParameter(
        type={"adam": "Adam", "adamw": "AdamW"}[recipe.optimizer],
        base_lr=recipe.rate,
        momentum=0.9,
        lr_policy=recipe.schedule,
        max_iter=recipe.steps,
        snapshot=SNAPSHOT_EVERY,
        display=20,
        average_loss=20,
        random_seed=recipe.seed % 2**32,
    )
    if recipe.schedule == "poly":
        solver.power = POLY_POWER
    if recipe.decay:
        solver.weight_decay = recipe.decay
    return solver


def _dense_training(job: Job, recipe: Recipe, original: NetFile, sampling: Sampling) -> tuple[Recipe, DenseTraining]:
    nets = NETS[job.task.name]
    dense = nets.dense(original, recipe.output_stride or 1)
    name = recipe.recipe or nets.default_recipe(original)
    own = _for_net(job, sampling, dense)
    if [(x.before, x.after) for x in own.framings] != [(x.before, x.after) for x in sampling.framings]:
        sampling = own  # an unpadded net's dense form scores more of the image
    return replace(recipe, recipe=name), nets.dense_learning(original, dense, sampling, name)


def _by_recipe(job: Job, recipe: Recipe, backbone: NetFile, weights: Weights) -> tuple[Recipe, _Makings]:
    """Returns the recipe with its defaults settled."""
    nets, outputs = NETS[job.task.name], job.task.outputs(job.data)
    recipe = replace(recipe, rate=recipe.rate or RATE)
    job.task.require_own(backbone)
    backbone, notes = widening.widened(graph.with_fixed_padding(backbone), weights, job.data.pixel_scale.count)
    job.data.notes += notes
    net, added = nets.scoring_net(backbone, outputs, recipe)
    net, fresh = classes.with_classes(net, weights, outputs, HEAD_RATE)
    if fresh:
        job.note(f"The net now scores {outputs} classes, so these layers start afresh: {listing(fresh)}.")
    added += fresh
    preprocessing, notes = preprocessing_for(weights, net.records.get("preprocessing"), net.source)
    job.data.notes += notes
    sampling, original = _for_net(job, job.sampling(recipe, preprocessing.record()), net), None
    if recipe.output_stride:
        recipe, training = _dense_training(job, recipe, net, sampling)
        original, net, train_net = nets.deployed(net, recipe.crop), training.net, training.train_net
        added += _start_copies(weights, training.copies)
    else:
        train_net = nets.learning(net, sampling)
    makings = _Makings(
        job=job,
        given=OwnSolver(_solver(recipe), losses.with_loss_of(recipe, train_net)),
        net=nets.deployed(net, recipe.crop),
        weights=weights,
        new=list(dict.fromkeys([*recipe.new, *(name for name in added if name not in weights.layers)])),
        original=original,
    )
    return recipe, makings


def by_recipe(job: Job, run: Run, recipe: Recipe, backbone: NetFile, weights: Weights) -> Start:
    digest = backbone.digest()
    is_imported = not recipe.weights and not Run(recipe.backbone).net.exists()
    if is_imported and run.is_started and run.record().first_format < FORMAT:
        digest = run.record().contents.get("net", digest)  # an import now writes more records than it did then
    if recipe.output_stride and not recipe.recipe and run.is_started:
        recipe = replace(recipe, recipe=run.settings().get("recipe"))
    recipe, makings = _by_recipe(job, recipe, backbone, weights)
    return makings.start(run, recipe.settings(), digest)


def needs_of(job: Job, recipe: Recipe, backbone: NetFile, weights: Weights) -> Needs:
    """It changes none of its arguments."""
    data = copy.copy(job.data)
    data.notes = []
    weights = replace(weights, layers=dict(weights.layers))
    given = _by_recipe(replace(job, data=data), recipe, backbone, weights)[1].given
    require_room(given, recipe.backbone)
    return needs.of_training(given)


def _crops_as_written(given: OwnSolver) -> list[str]:
    """Caffe takes a Crop's missing offset for 0, where ecaffe's other verbs align it. Returns notes."""
    notes = []
    for node in given.placed(given.training()).nodes:
        if node.type == "Crop" and node.note:
            aligning = " ".join(f"offset: {offset}" for offset in node.layer.proto.crop_param.offset)
            notes.append(f"Crop '{node.name}' has no offset, so it trains with 0; {aligning} would align its bottoms.")
    for layer in given.net.layers if notes else ():
        if layer.proto.type == "Crop" and not layer.proto.crop_param.offset:
            layer.proto.crop_param.offset.append(0)
    return notes


def _deployed(job: Job, given: OwnSolver) -> NetFile:
    """What the solver would test, or if that lacks the scores, what it trains; with no loss."""
    trained = given.placed(given.training())
    nodes = network.predicting(trained.nodes)
    with suppress(EcaffeError):  # the net may never have been meant for that state
        nodes = network.predicting(given.placed(given.testing()).nodes) or nodes
    image = trained.nodes[0].tops[0]
    net = Builder.start(given.net.header.name, trained.size, image.name, image.channels).net
    net.layers += [node.layer for node in nodes]
    net.source = given.net.source
    return NETS[job.task.name].deployed(net, trained.size[0])


def _solver_settings(run: Run, given: OwnSolver) -> Record:
    """The run has copies of the two files. Their digests keep a later edit of the originals from being ignored."""
    as_started = copy_of(given.solver)
    if run.is_started:
        as_started.max_iter = run.record().first_steps
    return {
        "steps": given.solver.max_iter,
        "solver digest": files.digest(str(as_started)),
        "net digest": files.digest(given.net.text()),
        "seed": max(given.solver.random_seed, 0),
        "warm_up": given.warm_up,
    }


def _with_channels(job: Job, given: OwnSolver, weights: Weights) -> Sampling:
    source, bands = given.source, job.data.pixel_scale.count
    wanted = trainable.data_layer(job.task.name, {})["python_param"]["layer"]
    sampling = given.sampling
    if source.proto.python_param.layer != wanted:
        raise source.error(f"the task '{job.task.name}' needs the data layer {wanted}. Check the task.")
    if sampling.split == "val":
        raise source.error("it reads the val split, which is for scoring. Train with the net that reads the other.")
    of_weights = image_channels([Variant(given.train_state, given.training().layers)], weights)
    channels = of_weights.get(source.proto.top[0], bands if bands > 3 else sampling.channels)
    if bands > 3 and channels != bands:
        raise source.error(f"the images have {bands} bands, and the weights take {channels}. Choose with --bands.")
    return replace(sampling, channels=channels)


def by_solver(
    job: Job,
    run: Run,
    given: OwnSolver,
    start_from: AnyPath | Weights | None,
    new: Sequence[str],
    dense: DenseTraining | None = None,
) -> Start:
    """With no weights, every layer starts from its filler. `dense` is the recipe that wrote the net, if one did."""
    settings, given = _solver_settings(run, given), given.copy()
    start_from = start_from or given.weights
    if isinstance(start_from, Weights):
        weights = start_from
    else:
        weights = pretrained.read_weights(start_from) if start_from else Weights()
    new = [*new, *_start_copies(weights, dense.copies)] if dense else new
    sampling, options = _with_channels(job, given, weights), given.source.proto.python_param
    preprocessing, notes = preprocessing_for(weights, sampling.preprocessing, given.source.place)
    if notes:
        sampling = replace(sampling, preprocessing=preprocessing.record())
    options.param_str = json.dumps(sampling.record())
    if not run.is_started:
        for note in notes + _crops_as_written(given):
            job.note(note)
    net = dense.net if dense else _deployed(job, given)
    options.param_str = json.dumps(_for_net(job, job.for_this_data(sampling), net).record())
    if not start_from:
        nodes = given.placed(given.training()).nodes
        new = [node.name for node in nodes if node.weights and node.bottoms and not is_fixed_bilinear(node)]
    return _Makings(job, given, net, weights, new).start(run, settings, "")

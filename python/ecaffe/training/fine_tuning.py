"""Training for a task: from a backbone and a recipe, or from a solver and net of one's own."""

import json
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from ecaffe import files
from ecaffe.datasets import splits
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath, Progress
from ecaffe.graph import graph, prototxt
from ecaffe.graph.layers.upsampling import is_fixed_bilinear
from ecaffe.graph.prototxt import NetFile
from ecaffe.graph.schema import SolverParameter
from ecaffe.interop import pretrained
from ecaffe.models import trainable, widening
from ecaffe.models.builder import Builder
from ecaffe.runtime import caffemodel, memory, network, ranks
from ecaffe.runtime.caffemodel import Weights
from ecaffe.runtime.pictures import Preprocessing
from ecaffe.runtime.weights import fit, picture_channels
from ecaffe.training import loop
from ecaffe.training.learner import DenseTraining, Learner
from ecaffe.training.own_solver import OwnSolver, for_training_alone
from ecaffe.training.recipe import Recipe
from ecaffe.training.run import Run
from ecaffe.training.sampling import Data, Sampler, Sampling

WARM_UP = 20
SomeTask = TypeVar("SomeTask", bound=Learner)


def _require_room(given: OwnSolver, what: object) -> None:
    """Before a batch is drawn, which may itself be too large. A sample has values and gradients."""
    if given.sampling.crop:
        nodes = network.predicting(given.placed(given.training()).nodes)
        memory.require(nodes, what, "Use a smaller --crop or --batch.", given.sampling.batch, learns=True)


def copy_back(dense: Run, original: AnyPath, out: Run) -> None:
    """Make the dpoa model: the original's net with the dense net's weights."""

    def write() -> None:
        net = prototxt.read(original)
        caffemodel.write(out.weights, fit(graph.resolve(net).nodes, caffemodel.read(dense.weights)).layers.items())
        files.write(out.net, net.text())

    ranks.by_first(write)


def _start_copies(weights: Weights, copies: dict[str, str]) -> list[str]:
    """Give each copy its source's weights. Returns those whose source has none."""
    weights.layers |= {copy: weights.layers[source] for copy, source in copies.items() if source in weights.layers}
    return [copy for copy, source in copies.items() if source not in weights.layers]


def _require_same_start(run: Run, weights: Weights) -> None:
    """Format 1 has no digests, but it has the weights themselves."""
    if run.is_started and "contents" not in run.settings():
        start = run.start_weights().layers
        shared = start.keys() & weights.layers.keys()
        then, now = (Weights({name: layers[name] for name in shared}) for layers in (start, weights.layers))
        if not shared or then.digest() != now.digest():
            raise run.mismatch(["the start weights changed"])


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


@dataclass
class Start:
    """All that a run starts from."""

    given: OwnSolver
    net: NetFile  # the deployed one
    weights: Weights
    new: Sequence[str]
    original: NetFile | None = None  # of a dense net


@dataclass
class Trainer(Generic[SomeTask]):
    task: SomeTask
    data: Data
    folder: AnyPath  # the data's
    progress: Progress
    before_steps: Callable[[Run], None] = lambda run: None

    def _prepare(self, run: Run, start: Start) -> None:
        given, placed, wanted = start.given, graph.resolve(start.net), self.task.outputs(self.data)
        if placed.outputs[-1].channels != wanted:
            raise EcaffeError(
                f"{start.net.source}: the net gives {placed.outputs[-1].channels} scores, and the data needs {wanted}. "
                "Change its num_output."
            )
        _require_room(given, run.folder)
        trained = given.placed(given.training()).nodes
        fitted = fit([node for node in trained if node.bottoms], start.weights, start.new)
        known = {node.name for node in trained}
        for node in placed.nodes:
            if node.weights and node.name not in known and not is_fixed_bilinear(node):
                raise node.layer.error("it has weights, and is not in the TRAIN phase. Put it in both phases.")
        solver = for_training_alone(given.solver)
        solver.net, solver.snapshot_prefix = run.train_net.name, "snapshots/step"
        records = {self.task.name: self.task.record(self.data), "pictures": self.data.reading.record()}
        for path, net in ((run.net, start.net), (run.original, start.original)):
            if net:
                kept = {name: record for name, record in (net.records | records).items() if record}
                files.write(path, replace(net, records=kept).text())
        files.write(run.train_net, given.net.text())
        files.write(run.solver, trainable.solver_text(solver))
        run.remember(new=list(start.new))
        caffemodel.write(run.start, fitted.layers.items())

    @cached_property
    def _data_digest(self) -> str:
        return splits.content_digest(self.data.train)

    def _train(self, run: Run, start: Start, settings: dict[str, Any], net_digest: str) -> None:
        names = files.digest("\n".join(item[0].name for item in self.data.train))
        settings |= {
            "task": self.task.name,
            **self.task.record(self.data),
            "pictures": len(self.data.train),
            "names": names,
        }
        settings["contents"] = {
            "start weights": start.weights.digest(),
            "net": net_digest,
            "training pictures or labels": self._data_digest,
        }
        if self.data.reading.record():
            settings["contents"]["bands or their range"] = files.digest(json.dumps(self.data.reading.record()))
        with run.opened(settings, partial(self._prepare, run, start)):
            _require_same_start(run, start.weights)
            given = run.own_solver()
            _require_room(given, run.train_net)
            ranks.by_first(partial(self.before_steps, run))
            sampler = Sampler(self.data, replace(given.sampling, data=str(self.folder)), self.task.sample)
            loop.train(run, sampler, partial(self.progress, f"training {run.title}"))

    def _for_this_data(self, sampling: Sampling, net: NetFile) -> Sampling:
        channels = graph.resolve(net).nodes[0].tops[0].channels
        return self.task.sampling(
            self.data,
            replace(
                sampling, data=os.path.abspath(self.folder), channels=channels, pictures=self.data.reading.record()
            ),
            net,
        )

    def _dense_recipe(self, run: Run, recipe: Recipe, original: NetFile) -> str:
        if recipe.recipe and recipe.recipe not in self.task.recipes:
            raise EcaffeError(f"There is no recipe '{recipe.recipe}'. Give one of: {', '.join(self.task.recipes)}.")
        stored = run.settings().get("recipe", "paper") if run.is_started else None  # format 1 knew no other
        if stored and recipe.recipe not in (None, stored):
            raise run.mismatch([f"recipe was {stored!r}"])
        return stored or recipe.recipe or self.task.default_recipe(original)

    def by_recipe(self, run: Run, recipe: Recipe) -> None:
        backbone, weights = pretrained.load(recipe.backbone, recipe.weights)
        self.task.require_own(backbone)
        digest = backbone.digest()
        backbone, notes = widening.widened(backbone, weights, self.data.reading.count)
        self.data.notes += notes
        net, added = self.task.scoring_net(backbone, self.task.outputs(self.data), recipe)
        sampling = Sampling(
            data="",
            batch=recipe.batch,
            crop=recipe.crop,
            flip=True,
            seed=recipe.seed,
            preprocessing=Preprocessing.of(net).record(),
        )
        sampling, original = self._for_this_data(sampling, net), None
        if recipe.output_stride:
            original, dense = net, self.task.dense(net, recipe.output_stride)
            recipe = replace(recipe, recipe=self._dense_recipe(run, recipe, original))
            own = self._for_this_data(sampling, dense)
            if [(x.before, x.after) for x in own.framings] != [(x.before, x.after) for x in sampling.framings]:
                sampling = own  # an unpadded net's dense form scores more of the picture
            training = self.task.dense_learning(original, dense, sampling, str(recipe.recipe))
            net, train_net = training.net, training.train_net
            added += _start_copies(weights, training.copies)
        elif recipe.recipe:
            raise EcaffeError("--recipe says how a dense net learns. Add --output-stride N, or leave it out.")
        else:
            train_net = self.task.learning(net, sampling)
        solver = SolverParameter(
            type="Adam", base_lr=recipe.rate, momentum=0.9, lr_policy="poly", power=0.9, max_iter=recipe.steps,
            snapshot=100, display=20, average_loss=20, random_seed=recipe.seed % 2**32,
        )  # fmt: skip
        start = Start(
            given=OwnSolver(solver, train_net),
            net=self.task.deployed(net, recipe.crop),
            weights=weights,
            new=[*recipe.new, *(name for name in added if name not in weights.layers)],
            original=original and self.task.deployed(original, recipe.crop),
        )
        settings = asdict(recipe) | {"warm_up": WARM_UP}
        settings |= {name: Path(path).name for name in ("backbone", "weights") if (path := getattr(recipe, name))}
        settings["fresh"] = settings.pop("new")
        self._train(run, start, settings, digest)

    def _deployed(self, given: OwnSolver) -> NetFile:
        """What the solver would test, or if that lacks the scores, what it trains; with no loss."""
        trained = given.placed(given.training())
        nodes = network.predicting(trained.nodes)
        with suppress(EcaffeError):  # the net may never have been meant for that state
            nodes = network.predicting(given.placed(given.testing()).nodes) or nodes
        picture = trained.nodes[0].tops[0]
        net = Builder.start(given.net.header.name, trained.size, picture.name, picture.channels).net
        net.layers += [node.layer for node in nodes]
        net.source = given.net.source
        net.records = {"preprocessing": Preprocessing(**given.sampling.preprocessing).record()}
        return self.task.deployed(net, trained.size[0])

    def by_solver(
        self,
        run: Run,
        given: OwnSolver,
        weights_file: AnyPath | None,
        new: Sequence[str],
        dense: DenseTraining | None = None,
    ) -> None:
        """With no weights, every layer starts from its filler. `dense` is the recipe that wrote the net, if one did."""
        # The run has copies of the two files. Their digests keep a later edit of the originals from being ignored.
        settings = {
            "steps": given.solver.max_iter,
            "solver digest": files.digest(str(given.solver)),
            "net digest": files.digest(given.net.text()),
            "seed": max(given.solver.random_seed, 0),
            "warm_up": 0,
        }
        weights_file = weights_file or given.weights
        weights = caffemodel.read(weights_file) if weights_file else Weights()
        new = [*new, *_start_copies(weights, dense.copies)] if dense else new
        net = dense and dense.net
        source = given.source
        wanted = trainable.data_layer(self.task.name, {})["python_param"]["layer"]
        sampling = given.sampling
        if source.proto.python_param.layer != wanted:
            raise source.error(f"the task '{self.task.name}' needs the data layer {wanted}. Check the task.")

        def feed(settings: Sampling) -> None:
            source.proto.python_param.param_str = json.dumps(settings.record())

        channels = picture_channels([graph.Variant(given.train_state, given.training().layers)], weights)
        bands = self.data.reading.count
        feed(
            sampling := replace(
                sampling, channels=channels.get(source.proto.top[0], bands if bands > 3 else sampling.channels)
            )
        )
        if bands > 3 and sampling.channels != bands:
            raise source.error(
                f"the pictures have {bands} bands, and the weights take {sampling.channels}. Choose with --bands."
            )
        if not run.is_started:
            self.data.notes += _crops_as_written(given)
        net = net or self._deployed(given)
        feed(self._for_this_data(sampling, net))
        if not weights_file:
            nodes = given.placed(given.training()).nodes
            new = [node.name for node in nodes if node.weights and node.bottoms and not is_fixed_bilinear(node)]
        self._train(run, Start(given, net, weights, new), settings, "")

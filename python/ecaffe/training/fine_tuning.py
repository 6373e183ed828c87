"""Training for a task: from a backbone and a recipe, or from a solver and net of one's own."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Generic, TypeVar

from ecaffe import files
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath, Progress
from ecaffe.graph import graph, prototxt
from ecaffe.graph.prototxt import NetFile
from ecaffe.graph.schema import Message, SolverParameter
from ecaffe.interop import pretrained
from ecaffe.models import trainable
from ecaffe.models.builder import Builder
from ecaffe.runtime import caffemodel, network, ranks
from ecaffe.runtime.caffemodel import Weights
from ecaffe.runtime.pictures import Preprocessing
from ecaffe.runtime.weights import fit
from ecaffe.training import loop
from ecaffe.training.learner import Learner
from ecaffe.training.recipe import Recipe
from ecaffe.training.run import Run
from ecaffe.training.sampling import Data, Sampler, Sampling

WARM_UP = 20
SomeTask = TypeVar("SomeTask", bound=Learner)


def sampling_of(train_net: NetFile) -> Sampling:
    source = loop.training_layers(train_net)[0]
    return Sampling.parse(source.proto.python_param.param_str, source.place)


def _placed(train_net: NetFile) -> graph.Graph:
    """The TRAIN phase, at the size of its crops."""
    crop = sampling_of(train_net).crop
    return graph.resolve(replace(train_net, layers=loop.training_layers(train_net)), (crop, crop) if crop else None)


def _require_room(train_net: NetFile, what: object) -> None:
    """Before a batch is drawn, which may itself be too large. A sample has values and gradients."""
    if (sampling := sampling_of(train_net)).crop:
        nodes = network.predicting(_placed(train_net).nodes)
        network.require_memory(nodes, what, "Use a smaller --crop or --batch.", 2 * sampling.batch)


def copy_back(dense: Run, original: AnyPath, out: Run) -> None:
    """Make the dpoa model: the original's net with the dense net's weights."""

    def write() -> None:
        net = prototxt.read(original)
        caffemodel.write(out.weights, fit(graph.resolve(net).nodes, caffemodel.read(dense.weights)).layers.items())
        files.write(out.net, net.text())

    ranks.by_first(write)


@dataclass
class OwnSolver:
    """A solver and its net as the user wrote them; the net's first layer is one of tasks/layers.py."""

    solver: Message
    net: NetFile

    @classmethod
    def read(cls, solver_file: AnyPath, steps: int | None) -> "OwnSolver":
        solver = prototxt.read_solver(solver_file)
        solver.max_iter = steps or solver.max_iter
        named = Path(solver.net or solver.train_net)
        beside = Path(solver_file).parent / named.name
        return cls(solver, prototxt.read(beside if beside.is_file() else named))


@dataclass
class Trainer(Generic[SomeTask]):
    task: SomeTask
    data: Data
    folder: AnyPath  # the data's
    progress: Progress

    def _prepare(self, run: Run, net: NetFile, given: OwnSolver, weights: Weights, new: Sequence[str]) -> None:
        placed, wanted, solver = graph.resolve(net), self.task.outputs(self.data), given.solver
        if placed.outputs[-1].channels != wanted:
            raise EcaffeError(
                f"{net.source}: the net gives {placed.outputs[-1].channels} scores, and the data needs {wanted}. "
                "Change its num_output."
            )
        _require_room(given.net, run.folder)
        fitted = fit(network.predicting(placed.nodes), weights, new)
        for name in ("train_net", "test_net", "test_iter", "test_interval", "test_initialization"):
            solver.ClearField(name)
        solver.net, solver.snapshot_prefix = run.train_net.name, "snapshots/step"
        files.write(run.net, replace(net, records=net.records | {self.task.name: self.task.record(self.data)}).text())
        files.write(run.train_net, given.net.text())
        files.write(run.solver, trainable.solver_text(solver))
        run.remember(new=list(new))
        caffemodel.write(run.start, fitted.layers.items())

    def _train(self, run: Run) -> None:
        net = prototxt.read(run.train_net)
        _require_room(net, run.train_net)
        sampling = replace(sampling_of(net), data=str(self.folder))
        sampler = Sampler(self.data, sampling, self.task.sample)
        loop.train(run, sampler, partial(self.progress, f"training {run.folder.name}"))

    def _data_settings(self) -> dict[str, object]:
        """What identifies the data wherever its folder is moved."""
        names = files.digest("\n".join(item[0].name for item in self.data.train))
        return {"task": self.task.name, **self.task.record(self.data), "pictures": len(self.data.train), "names": names}

    def _for_this_data(self, sampling: Sampling) -> Sampling:
        return self.task.sampling(self.data, replace(sampling, data=os.path.abspath(self.folder)))

    def by_recipe(self, run: Run, recipe: Recipe) -> None:
        def prepare() -> None:
            backbone, weights = pretrained.load(recipe.backbone, recipe.weights)
            self.task.require_own(backbone)
            net, added = self.task.scoring_net(backbone, self.task.outputs(self.data), recipe)
            if recipe.output_stride:
                net = self.task.dense(net, recipe.output_stride)
            sampling = Sampling(
                "", batch=recipe.batch, crop=recipe.crop, flip=True, seed=recipe.seed,
                preprocessing=Preprocessing.of(net).record(),
            )  # fmt: skip
            solver = SolverParameter(
                type="Adam", base_lr=recipe.rate, momentum=0.9, lr_policy="poly", power=0.9, max_iter=recipe.steps,
                snapshot=100, display=20, average_loss=20,
            )  # fmt: skip
            given = OwnSolver(solver, self.task.learning(net, self._for_this_data(sampling)))
            new = [*recipe.new, *(name for name in added if name not in weights.layers)]
            self._prepare(run, self.task.deployed(net, recipe.crop), given, weights, new)

        settings = asdict(recipe) | {
            name: Path(path).name for name in ("backbone", "weights") if (path := getattr(recipe, name))
        }
        settings["fresh"] = settings.pop("new")
        with run.opened(settings | self._data_settings() | {"warm_up": WARM_UP}, prepare):
            self._train(run)

    def by_solver(self, run: Run, given: OwnSolver, weights: AnyPath, new: Sequence[str]) -> None:
        def prepare() -> None:
            source, sampling, placed = loop.training_layers(given.net)[0], sampling_of(given.net), _placed(given.net)
            net = Builder.start(given.net.header.name, placed.size, source.proto.top[0]).net
            net.layers += [node.layer for node in network.predicting(placed.nodes)]
            net.source, net.records = (
                given.net.source,
                {"preprocessing": Preprocessing(**sampling.preprocessing).record()},
            )
            feed = trainable.data_layer(self.task.name, self._for_this_data(sampling).record())["python_param"]
            if source.proto.python_param.layer != feed["layer"]:
                raise source.error(f"the task '{self.task.name}' needs the data layer {feed['layer']}. Check the task.")
            source.proto.python_param.param_str = feed["param_str"]
            self._prepare(run, self.task.deployed(net, placed.size[0]), given, caffemodel.read(weights), new)

        # The run has copies of the two files. Their digests keep a later edit of the originals from being ignored.
        settings = {
            "steps": given.solver.max_iter,
            "solver digest": files.digest(str(given.solver)),
            "net digest": files.digest(given.net.text()),
            "seed": max(given.solver.random_seed, 0),
            "warm_up": 0,
        }
        with run.opened(settings | self._data_settings(), prepare):
            self._train(run)

"""A solver and its net as the user wrote them, in the states that Caffe would run them in."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.prototxt import Layer, NetFile
from ecaffe.caffe.graph.schema import TEST, TRAIN, Message, NetState, copy_of
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath
from ecaffe.tasks.sampling import Sampling
from ecaffe.training.run import Run


def _beside(solver_file: AnyPath, named: str) -> Path:
    """Caffe looks from the current folder; the solver's own comes first here, so that runs can be moved."""
    beside = Path(solver_file).parent / Path(named).name
    return beside if beside.is_file() else Path(named)


@dataclass
class OwnSolver:
    """The net's data layer is one of tasks/layers.py."""

    solver: Message
    net: NetFile
    weights: Path | None = None  # that the solver names
    warm_up: int = 0  # steps over which the learning rate rises; Caffe's solvers have no field for it

    @classmethod
    def read(cls, solver_file: AnyPath, steps: int | None = None) -> "OwnSolver":
        solver = prototxt.read_solver(solver_file)
        solver.max_iter = steps or solver.max_iter
        inline = solver.train_net_param if solver.HasField("train_net_param") else solver.net_param
        if inline.layer:
            header = copy_of(inline)
            header.ClearField("layer")
            net = NetFile([Layer(copy_of(proto), str(solver_file)) for proto in inline.layer], header, str(solver_file))
        elif solver.net or solver.train_net:
            net = prototxt.read(_beside(solver_file, solver.net or solver.train_net))
        else:
            raise EcaffeError(f'{solver_file}: it names no net. Add net: "train.prototxt".')
        named = [name.strip() for names in solver.weights for name in names.split(",")]
        if len(named) > 1:
            raise EcaffeError(f"{solver_file}: it names {len(named)} weight files. Merge them with caffe.Net.")
        return cls(solver, net, _beside(solver_file, named[0]) if named else None)

    def copy(self) -> "OwnSolver":
        layers = [replace(layer, proto=copy_of(layer.proto)) for layer in self.net.layers]
        return replace(self, net=replace(self.net, layers=layers))

    def _state(self, phase: int, stated: Message) -> Message:
        state = NetState(phase=phase)
        state.MergeFrom(self.net.header.state)
        state.MergeFrom(stated)
        return state

    @property
    def train_state(self) -> Message:
        return self._state(TRAIN, self.solver.train_state)

    def training(self) -> NetFile:
        """The layers that train, with the data layer first."""
        layers = graph.in_state(self.net, self.train_state)
        if not layers or [layer for layer in layers if not layer.proto.bottom] != layers[:1]:
            raise EcaffeError(
                f"{self.net.source}: a net to train needs one data layer, as its first. Remove the others."
            )
        return replace(self.net, layers=layers)

    def testing(self) -> NetFile:
        """The layers that the solver would test, behind the training's data layer."""
        state = self._state(TEST, self.solver.test_state[0] if self.solver.test_state else self.solver.train_state)
        state.phase = TEST
        layers = [layer for layer in graph.in_state(self.net, state) if layer.proto.bottom]
        return replace(self.net, layers=[self.training().layers[0], *layers])

    @property
    def source(self) -> Layer:
        """The data layer itself, not a copy."""
        self.training()
        return next(layer for layer in self.net.layers if graph.is_active(layer, self.train_state))

    @property
    def sampling(self) -> Sampling:
        return Sampling.parse(self.source.proto.python_param.param_str, self.source.place)

    def set_sampling(self, **fields: Any) -> None:
        self.source.proto.python_param.param_str = json.dumps(replace(self.sampling, **fields).record())

    def placed(self, net: NetFile) -> graph.Graph:
        """One state of the net, at the size of the crops and with the images' channels."""
        sampling = self.sampling
        variant = graph.variants(net)[0]
        channels = {net.layers[0].proto.top[0]: sampling.channels}
        first = graph.place(variant, sampling.input_size, channels)
        # A U-Net takes some sizes only. The crops are fitted to it once one of those is known.
        larger = (graph.place(variant, (side, side), channels) for side in range(first.size[0], first.size[0] + 256))
        fitting = (placed for placed in larger if not placed.stop)
        return (next(fitting, first) if first.stop and not sampling.framing else first).whole()


def for_training_alone(solver: Message) -> Message:
    """A copy that names no net, no weights and no test."""
    solver = copy_of(solver)
    nets = ("net", "net_param", "train_net", "train_net_param", "test_net", "test_net_param", "weights")
    for name in (*nets, "test_iter", "test_interval", "test_initialization", "test_state"):
        solver.ClearField(name)
    return solver


def solver_of(run: Run) -> OwnSolver:
    return OwnSolver(prototxt.read_solver(run.solver), prototxt.read(run.train_net))

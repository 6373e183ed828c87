"""What Caffe's kinds of training share: a solver and its net, written into the run folder and trained from there."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

from ecaffe import files
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.layers.upsampling import is_fixed_bilinear
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.nets import trainable
from ecaffe.caffe.runtime import caffemodel, devices, memory, network
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.weights import Fitted, fit, require_finite
from ecaffe.caffe.training.own_solver import OwnSolver, for_training_alone, solver_of
from ecaffe.caffe.training.task_nets import NETS
from ecaffe.caffe.training.trainer import CaffeTrainer, start_weights
from ecaffe.errors import EcaffeError
from ecaffe.records import Record, Records
from ecaffe.tasks.sampling import Sampling
from ecaffe.training.job import Job
from ecaffe.training.method import Method, Schedule, Trainer
from ecaffe.training.run import Run

_OF_ONE_TRAINING = ("densified", "labels", "pictures", "scale", "split")  # records


def training_precision(wanted: str | None) -> str:
    """A GPU that has TF32 trains in that by default. Anything older trains in float32."""
    return (wanted or "tf32") if devices.has_tensor_cores() else "float32"


def require_room(own: OwnSolver, what: object) -> None:
    """Refuse a training that cannot fit, before a batch is drawn, which may itself be too large."""
    if own.sampling.crop:
        nodes = network.predicting(own.placed(own.training()).nodes)
        memory.require(nodes, what, "Use a smaller --crop or --batch.", own.sampling.batch, learns=True)


def start_copies(weights: Weights, copies: dict[str, str]) -> list[str]:
    """Give each copied layer its source's weights. Returns the copies whose source has none."""
    weights.layers |= {twin: weights.layers[source] for twin, source in copies.items() if source in weights.layers}
    return [twin for twin, source in copies.items() if source not in weights.layers]


def sampling_for(job: Job, sampling: Sampling, net: NetFile) -> Sampling:
    """Fit the samples to the channels and the sizes that the net takes."""
    channels = graph.resolve(net).nodes[0].tops[0].channels
    return NETS[job.task.name].framed(replace(sampling, channels=channels), net)


def _with_paths_from(folder: Path, own: OwnSolver) -> OwnSolver:
    """Plain Caffe is started in the run folder, and paths from there say nothing of this machine."""
    own = own.copy()
    sampling = own.sampling
    own.set_sampling(data=os.path.relpath(files.real(sampling.data), files.real(folder)))
    if sampling.mtcnn and os.path.isabs(sampling.mtcnn):
        own.set_sampling(mtcnn=os.path.relpath(files.real(sampling.mtcnn), files.real(folder)))
    return own


@dataclass
class CaffeMethod(Method):
    engine: ClassVar[str] = "caffe"

    inputs: Job
    settings: Record
    contents: dict[str, str]
    precision: str | None  # that the user asked for
    own: OwnSolver
    net: NetFile  # the deployed one
    weights: Weights
    new: Sequence[str]  # the layers that start from their fillers
    original: NetFile | None = None  # of a dense net

    def _fitted(self) -> Fitted:
        trained = self.own.placed(self.own.training()).nodes
        fitted = fit([node for node in trained if node.bottoms], self.weights, self.new)
        require_finite(fitted.layers, self.weights.source)
        return fitted

    def _check(self, run: Run) -> None:
        placed = graph.resolve(self.net)
        outputs = placed.outputs[-1].channels
        wanted = self.inputs.task.outputs(self.inputs.data)
        if outputs != wanted:
            raise EcaffeError(
                f"{self.net.source}: the net gives {outputs} scores, and the data needs {wanted}. "
                "Change its num_output, and name that layer with --new."
            )
        require_room(self.own, run.folder)
        self._fitted()
        trained = {layer.name for layer in self.own.training().layers}
        for node in placed.nodes:
            if node.weights and node.name not in trained and not is_fixed_bilinear(node):
                raise node.layer.error("it has weights, and is not in the TRAIN phase. Put it in both phases.")

    def _records(self, net: NetFile) -> Records:
        """A deployed net prepares its images as this training does, whatever an earlier one did."""
        sampling = self.own.sampling
        kept = {name: x for name, x in net.records.items() if x and name not in _OF_ONE_TRAINING}
        kept["preprocessing"] = sampling.full_preprocessing
        if sampling.longest:
            kept["scale"] = {"longest": sampling.longest}
        return kept | self.inputs.records()

    def write_nets(self, run: Run) -> Record:
        self._check(run)
        solver = for_training_alone(self.own.solver)
        solver.net = run.train_net.name
        solver.snapshot_prefix = "snapshots/step"
        for path, net in ((run.net, self.net), (run.original, self.original)):
            if net:
                files.write(path, replace(net, records=self._records(net)).text())
        files.write(run.train_net, _with_paths_from(run.folder, self.own).net.text())
        files.write(run.solver, trainable.solver_text(solver))
        return {"new": list(self.new), "test_interval": self.own.solver.test_interval}

    def write_start(self, run: Run) -> list[Path]:
        caffemodel.write(run.start, self._fitted().layers.items())
        return [run.start]

    def free_start(self) -> None:
        self.weights.layers.clear()

    def has_start_of(self, run: Run) -> bool:
        """A run that has no digest of them is known by the weights themselves."""
        if "start weights" in run.record().contents:
            return super().has_start_of(run)
        stored = start_weights(run).layers
        shared = stored.keys() & self.weights.layers.keys()
        then, now = (Weights({name: layers[name] for name in shared}) for layers in (stored, self.weights.layers))
        return bool(shared or not self.weights.layers) and then.digest() == now.digest()

    def can_load_result(self, run: Run) -> bool:
        try:
            NETS[self.inputs.task.name].model(prototxt.read(run.net), caffemodel.read(run.weights), "float32")
        except EcaffeError:
            return False
        return True

    def schedule(self, run: Run, steps: int | None) -> Schedule:
        """The run's own files decide, as its user may have edited them."""
        own = solver_of(run)
        require_room(own, run.train_net)
        solver = own.solver
        interval = solver.test_interval or run.settings().get("test_interval", 0)
        if interval and not self.inputs.held_out:
            self.inputs.note(
                f"The solver's test_interval is not used, as {run.title} holds no images out for validation. "
                "Start a run with --hold-out 0.1 to validate at that interval."
            )
        steps = max(solver.max_iter, steps or 0)
        return Schedule(steps, solver.snapshot, passes=solver.iter_size, validate_every=interval)

    def write_steps(self, run: Run, steps: int) -> None:
        """The user's comments and edits stay."""
        if prototxt.read_solver(run.solver).max_iter < steps:
            text = files.read_text(run.solver, "a solver", prototxt.MAX_BYTES)
            text, count = re.subn(r"(?m)^([^#\n]*\bmax_iter\s*:\s*)\w+", rf"\g<1>{steps}", text)
            files.write(run.solver, text if count else f"{text}\nmax_iter: {steps}\n")

    def trainer(self, run: Run, schedule: Schedule) -> Trainer:
        precision = training_precision(self.precision)
        if self.precision not in (None, precision):
            self.inputs.note(
                f"Caffe trains in {self.precision} only on a GPU from Ampere on, so these steps are in float32."
            )
        return CaffeTrainer(self.inputs, run, schedule.steps, precision)

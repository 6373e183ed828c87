"""A Caffe solver that the training loop feeds."""

import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import caffe
import numpy as np
from google.protobuf.message import DecodeError

from ecaffe import files, ranks
from ecaffe.arrays import Array
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.schema import LayerParameter, SolverState
from ecaffe.caffe.runtime import caffemodel, devices, memory, network
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.weights import fit
from ecaffe.caffe.training import gpu_kernels, parallel
from ecaffe.caffe.training.needs import HISTORIES
from ecaffe.caffe.training.own_solver import OwnSolver, for_training_alone, solver_of
from ecaffe.caffe.training.task_nets import NETS
from ecaffe.datasets import blocks
from ecaffe.errors import EcaffeError
from ecaffe.tasks.model import Model
from ecaffe.tasks.sampling import Batch, Sampler, pass_seed
from ecaffe.training.job import Job
from ecaffe.training.method import SupervisedTrainer, UnreadableSnapshot
from ecaffe.training.run import Run


def start_weights(run: Run) -> Weights:
    return caffemodel.read(run.start) if run.start.stat().st_size else Weights(source=str(run.start))


def _make_solver(run: Run, own: OwnSolver, sample: Batch) -> caffe.SGDSolver:
    """The run's solver and net, with an Input that the loop feeds in place of the data layer."""
    net = own.training()
    source, *layers = net.layers
    shapes = {"shape": [{"dim": values.shape} for values in sample]}
    fed = LayerParameter(name=source.name, type="Input", top=source.proto.top, input_param=shapes)
    nodes = graph.resolve(replace(net, layers=[replace(source, proto=fed), *layers])).nodes
    weights = fit(nodes, start_weights(run), run.settings().get("new", ())).layers
    memory.require(nodes, run.train_net, "Use a smaller --crop or --batch.", len(sample[0]), learns=True)
    protos = [node.layer.proto for node in nodes]
    # Fillers draw from one stream, so none may be skipped if a new layer's is to give what it does in Caffe.
    if all(node.name in weights or network.unfilled(node.layer.proto) == node.layer.proto for node in nodes):
        protos = list(map(network.unfilled, protos))
    settings = for_training_alone(own.solver)
    settings.ClearField("snapshot")
    settings.net_param.MergeFrom(net.header)
    settings.net_param.layer.extend(protos)
    settings.snapshot_prefix = str(run.snapshots / "step")
    settings.snapshot_format = settings.BINARYPROTO
    run.snapshots.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        files.write(Path(folder, "solver.prototxt"), str(settings))
        solver = caffe.get_solver(Path(folder, "solver.prototxt"))
    network.load(solver.net, weights)
    if devices.current() != "cpu":
        caffe._caffe.fuse_norms(solver.net)
    return solver


class CaffeTrainer(SupervisedTrainer):
    def __init__(self, job: Job, run: Run, steps: int, precision: str) -> None:
        self._precision = precision
        self._task = job.task
        self._run = run
        self._own = solver_of(run)
        self._own.solver.max_iter = steps
        self._seed = run.settings()["seed"]
        self._warm_up = run.settings()["warm_up"]
        sampling = replace(self._own.sampling, data=str(job.folder), hold_out=blocks.as_ranges(job.held_out))
        self._sampler = Sampler(job.data, sampling, job.task.sample)
        with network.caffe_errors(run.folder):
            caffe.set_random_seed(self._seed % 2**32)  # for the fillers of new layers
            self._solver = _make_solver(run, self._own, self.batch(ranks.rank()))
        self._net = self._solver.net
        self._learning_rate = self._solver.param.base_lr
        self._loss_weights = {name: weight for name, weight in self._net.blob_loss_weights.items() if weight}
        if not self._loss_weights:
            raise EcaffeError(f"{run.train_net}: the net has no loss layer. Add one.")
        self._weigh = parallel.join(self._solver, self._own.training().layers, self._loss_weights)
        self._batches: Iterator[Batch] = iter(())
        self._losses: list[float] = []  # of this step's passes
        self._last_layer = len(self._net.layers) - 1
        # The net must not own its trainer: that cycle would keep a finished stage's gigabytes alive.
        trainer = weakref.proxy(self)
        self._net.before_forward(lambda layer: trainer._feed(layer))
        self._net.after_forward(lambda layer: trainer._note_loss(layer))

    def batch(self, number: int) -> Batch:
        return self._sampler(number)

    def _feed(self, layer: int) -> None:
        if layer == 0:
            number = self._solver.iter * self._own.solver.iter_size + len(self._losses)
            caffe.set_random_seed(pass_seed(self._seed, number, ranks.rank(), ranks.count()))
            batch = dict(zip(self._net.inputs, next(self._batches)))
            for name, values in batch.items():
                self._net.blobs[name].reshape(*values.shape)
                self._net.blobs[name].data[...] = values
            self._loss_weights.update(self._weigh(batch))

    def _note_loss(self, layer: int) -> None:
        if layer == self._last_layer:
            blobs = self._net.blobs
            self._losses.append(
                sum(weight * float(blobs[name].data.sum()) for name, weight in self._loss_weights.items())
            )

    def step(self, number: int, batches: Iterator[Batch]) -> float:
        """The learning rate rises linearly during the warm-up."""
        self._solver.param.base_lr = self._learning_rate * min((number + 1) / max(self._warm_up, 1), 1)
        self._batches = batches
        self._losses = []
        with network.caffe_errors(self._run.folder), devices.rounding_to(self._precision):
            self._solver.step(1)
        return sum(self._losses) / len(self._losses)

    def _weights(self) -> dict[str, list[Array]]:
        return {name: [blob.data for blob in blobs] for name, blobs in self._net.params.items()}

    def is_finite(self) -> bool:
        return all(np.isfinite(array).all() for arrays in self._weights().values() for array in arrays)

    def save(self, step: int) -> list[Path]:
        """As Caffe's own snapshot, which would hold a copy of the whole history: 1 GB for VGG-16 under Adam."""
        weights_file = self._run.snapshots / f"step_iter_{step}.caffemodel"
        state_file = weights_file.with_suffix(".solverstate")
        steps_down = sum(value < step for value in self._own.solver.stepvalue)  # of the policy "multistep"
        state = SolverState(iter=step, learned_net=f"snapshots/{weights_file.name}", current_step=steps_down)
        self.write_weights(weights_file)
        history = caffe._caffe.solver_history(self._solver)
        caffemodel.write_solver_state(state_file, state, (blob.data for blob in history))
        gpu_kernels.keep(self._run)
        return [weights_file, state_file]

    def _history_count(self) -> int:
        learned = {blob.data.ctypes.data for blobs in self._net.params.values() for blob in blobs}  # shared ones once
        return len(learned) * HISTORIES.get(self._own.solver.type, 1)

    def restore(self, snapshot: list[Path]) -> None:
        """Caffe would skip the layers that a snapshot lacks, and earlier formats kept no checksums."""
        state = next(path for path in snapshot if path.suffix == ".solverstate")
        try:
            stored = caffemodel.read(state.with_suffix(".caffemodel")).layers
            histories = len(SolverState.FromString(state.read_bytes()).history)
        except (EcaffeError, DecodeError):
            raise UnreadableSnapshot from None
        wanted = self._history_count()
        fits = stored.keys() >= self._net.params.keys()
        is_checked = all(file.sha256 for path, file in self._run.written("snapshot").items() if path in snapshot)
        if not (fits and histories == wanted):
            if not is_checked and not (fits and histories in (2 * wanted, wanted / 2)):
                raise UnreadableSnapshot
            cause = f"by another type of solver than {self._own.solver.type}" if fits else "for other layers"
            raise EcaffeError(
                f"{state}: it was written {cause}. Undo the edit; or train on from this run's weights in a new "
                "folder, with --solver and --weights."
            )
        with network.caffe_errors(state):
            self._solver.restore(state)
        gpu_kernels.take_up(self._run)

    def write_weights(self, path: Path) -> None:
        caffemodel.write(path, self._weights().items(), self._own.sampling.full_preprocessing)

    def write_result(self) -> list[Path]:
        self.write_weights(self._run.weights)
        return [self._run.weights]

    def model(self) -> Model:
        return NETS[self._task.name].model(prototxt.read(self._run.net), Weights(self._weights()), "float32")

    def how_to_slow_down(self) -> str:
        return f"Lower base_lr in {self._run.solver}, and run the command again."

"""The Caffe engine."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ecaffe import files, ranks
from ecaffe.caffe.convert import pretrained
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.runtime import caffemodel, devices
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.weights import fit
from ecaffe.caffe.training import fine_tuning
from ecaffe.caffe.training.method import training_precision
from ecaffe.caffe.training.task_nets import NETS, coarsest_stride
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath
from ecaffe.tasks.model import Model
from ecaffe.tasks.task import NAMES as TASK_NAMES
from ecaffe.tasks.task import SomeTask
from ecaffe.training.engine import Needs
from ecaffe.training.hyperparameters import Hyperparameters
from ecaffe.training.job import Job
from ecaffe.training.method import Method
from ecaffe.training.run import Run


def write_dpoa(dense: Run, original: NetFile, out: Run) -> None:
    def write() -> None:
        stored = caffemodel.read(dense.weights)
        fitted = fit(graph.resolve(original).nodes, stored)
        caffemodel.write(out.weights, fitted.layers.items(), stored.preprocessing)
        files.write(out.net, original.text())

    ranks.by_first(write)


def read_model(path: AnyPath, weights: AnyPath | None) -> tuple[NetFile, Weights, list[str]]:
    """Read an ONNX file, or a prototxt and its weights. Returns notes too."""
    if Path(path).suffix.lower() == ".onnx":
        net, stored, notes = pretrained.convert(str(path))
        return net, pretrained.read_weights(weights) if weights else stored, notes
    if not weights:
        raise EcaffeError(f"{path}: this is no run folder. Give one, an ONNX file, or a prototxt with --weights.")
    return prototxt.read(path), pretrained.read_weights(weights), []


def task_of(net: NetFile) -> str:
    """Return the task that the net records, or else the one that its output's shape shows."""
    recorded = [name for name in TASK_NAMES if name in net.records]
    if recorded:
        return recorded[0]
    placed = graph.resolve(net)
    output = placed.outputs[-1]
    if not output.axes or max(output.size) == 1:
        return "classify"
    if all(2 * positions > pixels for positions, pixels in zip(output.size, placed.size)):
        return "segment"
    raise EcaffeError(
        f"{net.source}: its coarse map may be a segmenter's or a dense classifier's. Say which with task=."
    )


class CaffeEngine:
    name = "caffe"

    def __init__(self, precision: str | None = None) -> None:
        """With no `precision`, training on a GPU that has TF32 uses it, and all else is in float32."""
        self.precision = precision or "float32"
        self._wanted_precision = precision
        self._loaded: dict[tuple[str, str | None], tuple[NetFile, Weights]] = {}

    def device(self) -> str:
        return devices.described()

    def training_device(self) -> str:
        precision = training_precision(self._wanted_precision)
        return self.device() if precision == "float32" else f"{self.device()}; it trains in {precision} (--precision)"

    def recipes(self, task: SomeTask) -> tuple[str, ...]:
        return NETS[task.name].recipes

    def load_ahead(self, params: Hyperparameters) -> None:
        """Load the backbone for `method`, or raise the error with which that would refuse it."""
        self._loaded[params.backbone, params.weights] = pretrained.load(params.backbone, params.weights)

    def _backbone(self, run: Run, params: Hyperparameters) -> tuple[NetFile, Weights]:
        """A run keeps the layer names that it began with, which for timm's VGG-16 may be timm's."""
        loaded = self._loaded.pop((params.backbone, params.weights), None)
        through_timm = False
        if run.is_started:
            with suppress(EcaffeError):  # opening the run says what is wrong with its net
                through_timm = prototxt.read_records(run.net).get("checkpoint", {}).get("naming") == "listed"
        return loaded or pretrained.load(params.backbone, params.weights, through_timm)

    def method(self, job: Job, run: Run, params: Hyperparameters) -> Method:
        backbone, weights = self._backbone(run, params)
        return fine_tuning.method(job, run, params, backbone, weights, self._wanted_precision)

    def needs(self, job: Job, run: Run, each: Sequence[Hyperparameters]) -> list[Needs]:
        first = each[0]
        backbone, weights = self._backbone(run, first)
        self._loaded[first.backbone, first.weights] = backbone, weights
        return [fine_tuning.needs_of(job, params, backbone, weights) for params in each]

    def task_of(self, run: Run) -> str:
        return task_of(prototxt.read(run.net))

    def model(
        self, task: SomeTask, run: Run, output_stride: int | None = None, weights: AnyPath | None = None
    ) -> Model:
        net = prototxt.read(run.net)
        stored = caffemodel.read(weights or run.weights)
        if output_stride and output_stride != coarsest_stride(net):
            run.require_whole(run.original)
            original = prototxt.read(run.original) if run.original.exists() else net
            net = NETS[task.name].at_stride(original, output_stride)
        if run.train_net.exists():  # what only the training or another density needs is no surprise
            spare = {x.name for x in prototxt.read(run.train_net).layers} - {x.name for x in net.layers}
            stored.layers = {name: arrays for name, arrays in stored.layers.items() if name not in spare}
        task.require_own(net)
        return NETS[task.name].model(net, stored, self.precision)

    def model_of_net(self, task: SomeTask, net: NetFile, weights: Weights, output_stride: int | None) -> Model:
        task.require_own(net)
        nets = NETS[task.name]
        if output_stride:
            net = nets.at_stride(net, output_stride)
        return nets.model(net, weights, self.precision)

    def stride(self, run: Run) -> int:
        return coarsest_stride(prototxt.read(run.net))

    def copy_back(self, dense: Run, original: Run, out: Run) -> None:
        write_dpoa(dense, prototxt.read(original.net), out)

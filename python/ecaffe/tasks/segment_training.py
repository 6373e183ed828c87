"""Training for segmentation: from a backbone and a recipe, or from a solver and net of one's own."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from ecaffe import files
from ecaffe.datasets.segmentation import Segmentations
from ecaffe.errors import EcaffeError
from ecaffe.graph import graph, prototxt
from ecaffe.graph.densify import Plan, densify
from ecaffe.graph.prototxt import NetFile
from ecaffe.graph.schema import Message, SolverParameter
from ecaffe.interop import checkpoints
from ecaffe.models import backbones, fcn, trainable, vgg
from ecaffe.models.builder import Builder
from ecaffe.runtime import caffemodel, network
from ecaffe.runtime.caffemodel import Weights
from ecaffe.runtime.pictures import Preprocessing
from ecaffe.runtime.weights import fit
from ecaffe.tasks.sampling import Sampler, Sampling
from ecaffe.training import loop
from ecaffe.training.run import Run

Progress = Callable[[str, int, int], None]

HUB_NAMES = {"resnet18": "timm/resnet18.a1_in1k", "resnet50": "timm/resnet50.a1_in1k"}
HEAD_RATE = 20  # the new score layers learn this much faster than the backbone
WARM_UP = 20


@dataclass(frozen=True)
class Recipe:
    """Adam with polynomial decay, on flipped and rescaled crops, with BatchNorm's statistics frozen."""

    backbone: str = "resnet18"
    weights: str | None = None
    head: int = 32
    output_stride: int | None = None  # of the dense net; None trains the original
    steps: int = 1000
    batch: int = 4
    crop: int = 256
    rate: float = 1e-4
    seed: int = 0
    new: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.head not in fcn.HEADS:
            raise EcaffeError(f"The head is {self.head}. Give 32, 16 or 8.")
        if min(self.steps, self.batch, self.crop) < 1 or not 0 < self.rate < math.inf or self.seed < 0:
            raise EcaffeError("steps, batch, crop and rate must be above 0, and the seed 0 or more.")


def _backbone(recipe: Recipe) -> tuple[NetFile, Weights]:
    """A known name, a hub model, a safetensors file, a run's or an import's folder, or a prototxt."""
    source = HUB_NAMES.get(recipe.backbone, recipe.backbone)
    path, weights = Path(source), recipe.weights
    if (path / "deploy.prototxt").exists():
        path, weights = path / "deploy.prototxt", weights or str(path / "weights.caffemodel")
    if source != "vgg16" and (path.suffix == ".safetensors" or not (path.is_file() or path.suffix == ".prototxt")):
        net, stored = checkpoints.load(source)
        return net, caffemodel.read(weights) if weights else stored
    if not weights:
        raise EcaffeError(f"The backbone {source} needs its pretrained caffemodel. Give it with --weights.")
    return vgg.classifier() if source == "vgg16" else prototxt.read(path), caffemodel.read(weights)


def _net_and_weights(recipe: Recipe, classes: int) -> tuple[NetFile, Weights, list[str]]:
    """The net that predicts, its first weights, and the layers that start from their fillers."""
    net, weights = _backbone(recipe)
    new = list(recipe.new)
    if not any(layer.proto.type == "Deconvolution" for layer in net.layers):  # else it segments already
        trunk = backbones.trunk(net)
        net = fcn.with_head(trunk, classes, recipe.head, HEAD_RATE)
        head = net.layers[len(trunk.layers) :]
        new += [x.name for x in head if x.proto.type == "Convolution" and x.name not in weights.layers]
    elif recipe.head != Recipe.head:
        raise EcaffeError(f"{net.source}: this backbone has a head already. Leave out --head.")
    if recipe.output_stride:
        net = densify(net, Plan(output_stride=recipe.output_stride))[0]
    return net, weights, new


def _prepare(
    run: Run,
    net: NetFile,
    train_net: NetFile,
    solver: Message,
    weights: Weights,
    new: Sequence[str],
    data: Segmentations,
) -> None:
    classes = len(data.classes)
    placed = graph.resolve(net)
    if placed.outputs[-1].channels != classes:
        raise EcaffeError(
            f"{net.source}: the net gives {placed.outputs[-1].channels} scores, for {classes} classes. "
            "Change its num_output."
        )
    fitted = fit(network.predicting(placed.nodes), weights, new)
    for name in ("train_net", "test_net", "test_iter", "test_interval", "test_initialization"):
        solver.ClearField(name)
    solver.net, solver.snapshot_prefix = run.train_net.name, "snapshots/step"
    files.write(
        run.net, replace(net, records=net.records | {"segment": {"classes": data.classes, "void": data.void}}).text()
    )
    files.write(run.train_net, train_net.text())
    files.write(run.solver, trainable.solver_text(solver))
    run.remember(new=list(new))
    caffemodel.write(run.start, fitted.layers.items())


def sampling_of(train_net: NetFile) -> Sampling:
    source = loop.training_layers(train_net)[0]
    return Sampling.parse(source.proto.python_param.param_str, source.place)


def _train(run: Run, data: Segmentations, folder: files.AnyPath, progress: Progress) -> None:
    sampling = replace(sampling_of(prototxt.read(run.train_net)), data=str(folder))
    loop.train(run, Sampler(data, sampling), lambda step, steps: progress(f"training {run.folder.name}", step, steps))


def _data_settings(data: Segmentations) -> dict[str, object]:
    """What identifies the data wherever its folder is moved."""
    names = files.digest("\n".join(picture.name for picture, _ in data.train))
    return {"task": "segment", "classes": data.classes, "void": data.void, "pictures": len(data.train), "names": names}


def train(data: Segmentations, folder: files.AnyPath, run: Run, recipe: Recipe, progress: Progress) -> None:
    def prepare() -> None:
        net, weights, new = _net_and_weights(recipe, len(data.classes))
        ignored = 255 if len(data.classes) <= 255 else -1
        sampling = Sampling(
            os.path.abspath(folder), len(data.classes), data.void, ignored, recipe.batch, recipe.crop,
            (0.6, 1.2), True, recipe.seed, Preprocessing.of(net).record(),
        )  # fmt: skip
        feed, scores = trainable.segment_data(sampling.record()), graph.resolve(net).outputs[-1].name
        train_net = trainable.with_loss(net, feed, scores, "SoftmaxWithLoss", loss_param={"ignore_label": ignored})
        solver = SolverParameter(
            type="Adam", base_lr=recipe.rate, momentum=0.9, lr_policy="poly", power=0.9, max_iter=recipe.steps,
            snapshot=100, display=20, average_loss=20,
        )  # fmt: skip
        _prepare(run, net, train_net, solver, weights, new, data)

    settings = asdict(recipe) | {
        name: Path(path).name for name in ("backbone", "weights") if (path := getattr(recipe, name))
    }
    settings["fresh"] = settings.pop("new")
    with run.opened(settings | _data_settings(data) | {"warm_up": WARM_UP}, prepare):
        _train(run, data, folder, progress)


@dataclass
class OwnSolver:
    """A solver and its net as the user wrote them; the net's first layer is a SegmentData."""

    solver: Message
    net: NetFile

    @classmethod
    def read(cls, solver_file: files.AnyPath, steps: int | None) -> "OwnSolver":
        solver = prototxt.read_solver(solver_file)
        solver.max_iter = steps or solver.max_iter
        named = Path(solver.net or solver.train_net)
        beside = Path(solver_file).parent / named.name
        return cls(solver, prototxt.read(beside if beside.is_file() else named))


def train_solver(
    data: Segmentations, folder: files.AnyPath, run: Run, given: OwnSolver, weights: files.AnyPath, new: Sequence[str],
    progress: Progress,
) -> None:  # fmt: skip
    solver, train_net = given.solver, given.net

    def prepare() -> None:
        source, *layers = loop.training_layers(train_net)
        sampling = sampling_of(train_net)
        placed = graph.resolve(replace(train_net, layers=[source, *layers]))
        net = Builder.start(train_net.header.name, placed.size, source.proto.top[0]).net
        net.layers += [node.layer for node in network.predicting(placed.nodes)]
        net.source = train_net.source
        net.records = {"preprocessing": sampling.preprocessing}
        feed = replace(sampling, data=os.path.abspath(folder), classes=len(data.classes), void=data.void).record()
        source.proto.python_param.param_str = trainable.segment_data(feed)["python_param"]["param_str"]
        _prepare(run, net, train_net, solver, caffemodel.read(weights), new, data)

    # The run has copies of the two files. Their digests keep a later edit of the originals from being ignored.
    settings = {
        "steps": solver.max_iter,
        "solver digest": files.digest(str(solver)),
        "net digest": files.digest(train_net.text()),
    }
    with run.opened(settings | _data_settings(data) | {"seed": max(solver.random_seed, 0), "warm_up": 0}, prepare):
        _train(run, data, folder, progress)

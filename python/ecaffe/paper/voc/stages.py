"""The trainings of the segmentation experiment: which net starts from which, and under which solver."""

from collections.abc import Collection
from dataclasses import dataclass

from ecaffe.caffe.graph import prototxt
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.nets.fcn import HEADS, VOC_CLASSES
from ecaffe.caffe.training.own_solver import OwnSolver
from ecaffe.datasets.labelled_pixels import Segmentations
from ecaffe.paper.experiment import Experiment
from ecaffe.paper.plan import Kind
from ecaffe.paper.voc import rate_scales
from ecaffe.paper.voc.rate_scales import RateScales
from ecaffe.tasks.sampling import stage_seed
from ecaffe.training.hyperparameters import WARM_UP

RECIPE = "distil"
SCORE_LAYERS = {32: "score_fr", 16: "score_pool4", 8: "score_pool3"}  # the one that each head adds


@dataclass(frozen=True)
class FcnStage:
    name: str  # its row in the tables; its run folder has this name in lower case
    net: str  # the folder of its prototxts
    solver: str  # the folder of its solver
    after: str | None  # the stage whose weights it starts from; None for the classifier's
    new: tuple[str, ...]  # its score layers that start at zero
    recipe: str = "paper"

    @property
    def kind(self) -> Kind:
        return "dense" if self.net.startswith("dense") else "original"


# One of each kind. The three heads take about the same time.
REHEARSED = [FcnStage(folder, folder, folder, None, ()) for folder in ("fcn-32s", "dense-32s")]


def _chain(name: str, net: str, solver: str, after: str | None) -> list[FcnStage]:
    """The 32s, 16s and 8s nets, each from the one before."""
    stages = []
    for stride in HEADS:
        new = () if stride == 32 else (SCORE_LAYERS[stride],)
        stages.append(FcnStage(f"{name}-{stride}s", f"{net}-{stride}s", f"{solver}-{stride}s", after, new))
        after = stages[-1].name
    return stages


def stages(trains_baselines: bool, without: Collection[str]) -> list[FcnStage]:
    """In their order. A control has the original's net and the dense net's solver, and so its batches too."""
    found = _chain("FCN", "fcn", "fcn", None) if trains_baselines else []
    found += _chain("dense", "dense", "dense", "FCN-32s")
    if RECIPE not in without:
        found.append(FcnStage(f"dense-8s-{RECIPE}", "dense-8s", "dense-8s", "dense-16s", (SCORE_LAYERS[8],), RECIPE))
    if "control" not in without:
        found += _chain("control", "fcn", "dense", "FCN-32s")
    return found


def with_classes(net: NetFile, classes: int) -> NetFile:
    """FCN's layers after fc7, which are written for VOC's classes, get this many. It changes `net`."""
    names = [layer.name for layer in net.layers]
    for layer in net.layers[names.index("fc7") + 1 :] if "fc7" in names and classes != VOC_CLASSES else ():
        options = layer.proto.convolution_param
        if options.num_output == VOC_CLASSES:
            options.num_output = classes
            if layer.proto.type == "Deconvolution":
                options.group = classes
    return net


def deploy_net(given: Experiment, folder: str, data: Segmentations) -> NetFile:
    return with_classes(prototxt.read(given.file(folder, "deploy")), len(data.classes))


def solver_for(given: Experiment, stage: FcnStage, data: Segmentations, scales: RateScales | None) -> OwnSolver:
    """With `scales`, the Adam recipe for a chain that starts from a classifier; else FCN's own."""
    file_name = "solver" if scales is None else "solver_adam"
    own = OwnSolver.read(given.file(stage.net, file_name))
    own.solver = prototxt.read_solver(given.file(stage.solver, file_name))
    with_classes(own.net, len(data.classes))
    if len(data.classes) > own.sampling.ignore_label >= 0:
        own.set_sampling(ignore_label=-1)
        for layer in own.net.layers:
            if layer.proto.loss_param.HasField("ignore_label"):
                layer.proto.loss_param.ignore_label = -1
    if longest := given.options.get("longest"):
        own.set_sampling(longest=longest)
    if scales is not None:
        rate_scales.apply(own.net, scales)
        own.warm_up = WARM_UP
        # A stage may be shorter than a pass over the images, so each solver has an order of its own.
        own.set_sampling(seed=stage_seed(own.sampling.seed, max(own.solver.random_seed, 0)))
    return own

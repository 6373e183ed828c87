"""The memory and the disk that a training takes, worked out before it starts."""

from ecaffe.caffe.graph import graph
from ecaffe.caffe.runtime import devices, memory, network
from ecaffe.caffe.training.own_solver import OwnSolver
from ecaffe.geometry import Size
from ecaffe.training.engine import Needs
from ecaffe.training.run import KEPT_SNAPSHOTS

HISTORIES = {"Adam": 2, "AdamW": 2, "AdaDelta": 2}  # arrays for each parameter; the other solvers keep one
_WITH_WORKSPACES = 1.25  # as measured for dense FCN-8s
_BESIDE_THE_NET = 600_000_000  # bytes: Python, and some images


def of_training(given: OwnSolver, image: Size | None = None) -> Needs:
    """`image` is the largest that a training on whole images will see."""
    net = given.training()
    sampling = given.sampling
    channels = {net.layers[0].proto.top[0]: sampling.channels}
    placed = given.placed(net) if sampling.crop else graph.place(graph.variants(net)[0], image, channels)
    nodes = network.predicting(placed.nodes)
    weights = memory.weight_bytes(nodes)
    histories = HISTORIES.get(given.solver.type, 1)
    net_bytes = memory.plain_bytes(nodes, sampling.batch, learns=True, on_gpu=devices.current() != "cpu")
    interval = given.solver.snapshot or given.solver.max_iter
    snapshots = min(-(-given.solver.max_iter // interval), KEPT_SNAPSHOTS)
    return Needs(
        memory=int(_WITH_WORKSPACES * net_bytes) + _BESIDE_THE_NET,
        disk=(2 + snapshots * (1 + histories)) * weights,
    )

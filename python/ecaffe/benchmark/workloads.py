"""What is timed, and ecaffe's side of each."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import caffe
import numpy as np

from ecaffe.arrays import Array
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.densify import Densification, densify
from ecaffe.caffe.graph.node import Node
from ecaffe.caffe.graph.prototxt import Layer, NetFile
from ecaffe.caffe.graph.schema import make_layer
from ecaffe.caffe.nets import fcn, mobile, resnet, vgg
from ecaffe.caffe.runtime import devices, network, seeding
from ecaffe.caffe.runtime.planned import PlannedNet
from ecaffe.geometry import Size, Window

RATE = 1e-12  # a real update, too small to change the arithmetic from one round to the next
_GPU_TARGETS = {"fcn8s-dense": 1.5, "resnet18-dense": 1, "resnet50-dense": 1}

_EPOOL = """
layer { name: "data" type: "Input" top: "data" input_param { shape { dim: 1 dim: 512 dim: 175 dim: 175 } } }
layer { name: "pool" type: "EPool" bottom: "data" top: "pool" pooling_param { kernel_size: 2 est: 4 } }
"""


@dataclass(frozen=True)
class Workload:
    name: str
    title: str
    make: Callable[[tuple[int, ...]], NetFile]  # from VGG's widths
    side: int
    targets: tuple[float, ...]  # speed against the best peer: with AVX2, with AVX-512, and in bfloat16
    backward: bool = False
    update: bool = False
    model: str = ""  # on the hub. Its weights and a photograph take the place of seeded ones and noise

    def target(self, precision: str) -> float | None:
        if devices.current() != "cpu":
            return _GPU_TARGETS.get(self.name.removesuffix("-train")) if precision == "tf32" else None
        column = 2 if precision == "bfloat16" else int(caffe._caffe.instruction_set() == "avx512")
        return self.targets[column] if column < len(self.targets) else None

    def size(self, quick: bool) -> Size:
        return (self.side // 2,) * 2 if quick and self.side > 256 else (self.side,) * 2

    def nodes(self, quick: bool, size: Size | None = None) -> list[Node]:
        """Up to the scores; `quick` makes VGG a quarter as wide and large images half as high."""
        net = self.make(tuple(width // 4 for width in vgg.WIDTHS) if quick else vgg.WIDTHS)
        nodes = network.predicting(graph.resolve(net, size or self.size(quick)).nodes)
        return [node for node in nodes if node.type != "Softmax"]

    def weights(self, nodes: list[Node]) -> dict[str, list[Array]]:
        if not self.model:
            return seeding.seeded_weights(nodes).layers
        from ecaffe.benchmark import real

        return real.weights(self.model, nodes)

    def image(self, nodes: list[Node]) -> Array:
        dims = nodes[0].input.dims
        if not self.model:
            return np.random.default_rng(2).standard_normal(dims, np.float32)
        from ecaffe.benchmark import real

        return real.image(*dims[2:])


def _dense_fcn(widths: tuple[int, ...]) -> NetFile:
    return densify(fcn.voc_fcn(8, widths), Densification("pool3"))[0]


def _dense_vgg(widths: tuple[int, ...], classes: int = 67) -> NetFile:
    return densify(vgg.classifier(classes, widths), Densification("pool4", same_padding=True))[0]


def _sliding_vgg(widths: tuple[int, ...], classes: int = 67) -> NetFile:
    net = vgg.features("VGG-16", (224, 224), widths)
    vgg.hidden_layers(net, widths[-1], convolutional=True)
    net.conv("fc8", classes, Window(1))
    return net.net


def _as_on_imagenet(make: Callable[[tuple[int, ...], int], NetFile]) -> Callable[[tuple[int, ...]], NetFile]:
    """Trained weights fit no narrower net."""
    return lambda _: make(vgg.WIDTHS, 1000)


def _at_stride_8(make: Callable[[], NetFile]) -> Callable[[tuple[int, ...]], NetFile]:
    return lambda _: densify(make(), Densification(output_stride=8))[0]


_REAL_VGG16 = _as_on_imagenet(_sliding_vgg)
_REAL_DENSE_VGG16 = _as_on_imagenet(_dense_vgg)
_RESNET18 = _at_stride_8(resnet.RESNET18.net)
_RESNET50 = _at_stride_8(resnet.RESNET50.net)
_MOBILENET = _at_stride_8(mobile.mobilenet_v2)
_EFFICIENTNET = _at_stride_8(mobile.efficientnet_b0)
_STEP: dict[str, Any] = {"backward": True, "update": True}
_REAL: dict[str, Any] = {"model": "timm/resnet50.a1_in1k"}
_VGG: dict[str, Any] = {"model": "timm/vgg16.tv_in1k"}

WORKLOADS = {
    workload.name: workload
    for workload in (
        Workload("fcn8s-dense", "dense FCN-8s, forward", _dense_fcn, 500, (4.5, 4.5, 3)),
        Workload("fcn8s-dense-train", "dense FCN-8s, training step", _dense_fcn, 500, (3, 3), **_STEP),
        Workload("vgg16-dense", "dense VGG-16, forward", _dense_vgg, 256, (2.7, 2, 1.3)),
        Workload("resnet18-dense", "dense ResNet-18, forward", _RESNET18, 512, (3, 3, 1)),
        Workload("resnet18-dense-train", "dense ResNet-18, training step", _RESNET18, 512, (1.5, 1.5), **_STEP),
        Workload("resnet50-dense", "dense ResNet-50, forward", _RESNET50, 512, (1.7, 1.3, 1)),
        Workload("resnet50-dense-train", "dense ResNet-50, training step", _RESNET50, 512, (2, 2), **_STEP),
        Workload("resnet50-real", "dense ResNet-50, real weights, forward", _RESNET50, 512, (), **_REAL),
        Workload(
            "resnet50-real-train", "dense ResNet-50, real weights, training step", _RESNET50, 512, (), **_REAL, **_STEP
        ),
        Workload("mobilenetv2-dense", "dense MobileNetV2, forward", _MOBILENET, 512, (1.3, 1.3, 1)),
        Workload("mobilenetv2-dense-train", "dense MobileNetV2, training step", _MOBILENET, 512, (1, 1), **_STEP),
        Workload("efficientnetb0-dense", "dense EfficientNet-B0, forward", _EFFICIENTNET, 512, (1.6, 1.6, 1)),
        Workload("fcn8s", "FCN-8s (the dpoa net), forward", lambda widths: fcn.voc_fcn(8, widths), 500, (1.3, 1.3)),
        Workload("vgg16", "VGG-16 (the dpoa net), forward", _sliding_vgg, 256, ()),
        Workload("vgg16-real", "VGG-16, real weights, forward", _REAL_VGG16, 256, (), **_VGG),
        Workload("vgg16-real-dense", "dense VGG-16, real weights, forward", _REAL_DENSE_VGG16, 256, (), **_VGG),
        Workload("epool", "EPool 2x2, eST 4, 512 channels, forward", lambda _: prototxt.parse(_EPOOL), 175, (2, 2)),
    )
}


def _solver(nodes: list[Node]) -> caffe.SGDSolver:
    """With the loss sum(y^2) / 2. Dropout is off, so that the peers compute the same numbers."""
    image = nodes[0].input
    output = nodes[-1].tops[0]
    shapes = {"shape": [{"dim": image.dims}, {"dim": output.dims}]}
    data = make_layer("data", "Input", [], image.name, input_param=shapes)
    data.top.append("zeros")
    protos = [
        data,
        *(network.for_inference(node, node.name, filled=True) for node in nodes if node.type != "Dropout"),
    ]
    protos.append(make_layer("loss", "EuclideanLoss", [output.name, "zeros"]))
    settings = (
        f'base_lr: {RATE} momentum: 0.9 lr_policy: "fixed" net_param {{ {NetFile(list(map(Layer, protos))).text()} }}'
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "solver.prototxt").write_text(settings)
        return caffe.SGDSolver(Path(folder, "solver.prototxt"))


class Ours:
    def __init__(self, workload: Workload, nodes: list[Node], weights: Mapping[str, list[Array]]) -> None:
        self.workload = workload
        self.nodes = nodes
        self.image = workload.image(nodes)
        if workload.backward:
            self.solver = _solver(nodes)
            self.net = self.solver.net
            network.load(self.net, weights)
            if devices.current() != "cpu":
                caffe._caffe.fuse_norms(self.net)
        else:
            self.planned = PlannedNet(nodes, weights, nodes[-1].tops)
            self.net = self.planned.net
        self.net.blobs[nodes[0].input.name].data[...] = self.image

    def _learn(self, fetches: bool) -> list[Array]:
        self.net._forward(0, len(self.net.layers) - 1)
        self.net.clear_param_diffs()
        self.net._backward(len(self.net.layers) - 1, 0)
        output = self.net.blobs[self.nodes[-1].tops[0].name]
        first = self.net.params[self.nodes[0].name][0]
        results = [output.data, first.diff.copy()] if fetches else []
        if self.workload.update:
            self.solver.apply_update()
        return results

    def __call__(self, fetches: bool = True) -> list[Array]:
        """Without `fetches`, nothing leaves the device."""
        results: list[Array] = []
        if self.workload.backward:
            results = self._learn(fetches)
        elif fetches:
            results = self.planned.run_again()
        else:
            self.planned.forward()
        caffe._caffe.synchronize()
        return results

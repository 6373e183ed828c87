"""ResNet, under the layer names of He et al.'s Caffe models."""

from collections.abc import Iterator
from dataclasses import dataclass
from string import ascii_lowercase

from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.nets.builder import Builder
from ecaffe.geometry import Window


@dataclass(frozen=True)
class ResNet:
    depths: tuple[int, ...]
    bottleneck: bool
    classes: int = 1000
    width: int = 64
    # He et al.'s own ResNet-50 strides in each stage's first 1x1 and pools without padding; timm,
    # torchvision and Microsoft's Hugging Face model stride in the 3x3.
    msra: bool = False

    @property
    def name(self) -> str:
        return f"ResNet-{sum(self.depths) * (2 + self.bottleneck) + 2}"

    def blocks(self) -> Iterator[tuple[int, int, str]]:
        """Each block's stage and place in it, from 0, and its label, such as '3b'."""
        for stage, depth in enumerate(self.depths):
            for index in range(depth):
                label = ascii_lowercase[index] if depth <= 6 or index == 0 else f"b{index}"
                yield stage, index, f"{stage + 2}{label}"

    def has_projection(self, stage: int, index: int) -> bool:
        return index == 0 and (stage > 0 or self.bottleneck)

    def net(self) -> NetFile:
        net = Builder.start(self.name, (224, 224))
        net.conv("conv1", self.width, Window(7, 2, 3), bias=self.msra)
        _normalise(net, "_conv1")
        net.in_place("conv1_relu", "ReLU")
        if self.msra:
            net.pool("pool1", 3, 2)
        else:
            net.pool("pool1", 3, 2, pad=1, round_mode="FLOOR")
        for block in self.blocks():
            self._block(net, *block)
        net.add("pool5", "Pooling", pooling_param={"pool": "AVE", "global_pooling": True})
        net.inner_product("fc1000", self.classes)
        net.add("prob", "Softmax")
        return net.net

    def _block(self, net: Builder, stage: int, index: int, label: str) -> None:
        width = self.width << stage
        stride = 2 if stage > 0 and index == 0 else 1
        if self.bottleneck:
            first, second = (stride, 1) if self.msra else (1, stride)
            path = [(width, Window(1, first)), (width, Window(3, second, 1)), (4 * width, Window(1))]
        else:
            path = [(width, Window(3, stride, 1)), (width, Window(3, 1, 1))]
        start = shortcut = net.top
        if self.has_projection(stage, index):
            net.conv(f"res{label}_branch1", path[-1][0], Window(1, stride), bias=False)
            shortcut = _normalise(net, f"{label}_branch1")
        net.top = start
        for letter, (outputs, window) in zip("abc", path):
            if letter != "a":
                net.in_place(f"{net.top}_relu", "ReLU")
            net.conv(f"res{label}_branch2{letter}", outputs, window, bias=False)
            _normalise(net, f"{label}_branch2{letter}")
        net.add(f"res{label}", "Eltwise", [shortcut, net.top])
        net.in_place(f"res{label}_relu", "ReLU")


def _normalise(net: Builder, suffix: str) -> str:
    net.in_place(f"bn{suffix}", "BatchNorm", batch_norm_param={"use_global_stats": True})
    return net.in_place(f"scale{suffix}", "Scale", scale_param={"bias_term": True})


RESNET18 = ResNet((2, 2, 2, 2), bottleneck=False)
RESNET50 = ResNet((3, 4, 6, 3), bottleneck=True)

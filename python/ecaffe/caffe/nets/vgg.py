"""VGG-16, under the layer names of its published weights."""

from collections.abc import Sequence

from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.nets.builder import Builder
from ecaffe.geometry import Size, Window

DEPTHS = (2, 2, 3, 3, 3)
WIDTHS = (64, 128, 256, 512, 512, 4096)  # of the five stages, and of fc6 and fc7


def features(
    name: str, size: Size, widths: Sequence[int] = WIDTHS, first_pad: int = 1, round_down: bool = False
) -> Builder:
    """Up to pool5."""
    net = Builder.start(name, size)
    for stage, (depth, width) in enumerate(zip(DEPTHS, widths), 1):
        for index in range(1, depth + 1):
            net.conv(f"conv{stage}_{index}", width, Window(3, pad=first_pad if stage == index == 1 else 1))
            net.in_place(f"relu{stage}_{index}", "ReLU")
        net.pool(f"pool{stage}", 2, 2, **({"round_mode": "FLOOR"} if round_down else {}))
    return net


def hidden_layers(net: Builder, width: int, convolutional: bool) -> None:
    for index, kernel in ((6, 7), (7, 1)):
        if convolutional:
            net.conv(f"fc{index}", width, Window(kernel))
        else:
            net.inner_product(f"fc{index}", width)
        net.in_place(f"relu{index}", "ReLU")
        net.in_place(f"drop{index}", "Dropout", dropout_param={"dropout_ratio": 0.5})


def classifier(classes: int = 1000, widths: Sequence[int] = WIDTHS, round_down: bool = False) -> NetFile:
    net = features("VGG-16", (224, 224), widths, round_down=round_down)
    hidden_layers(net, widths[-1], convolutional=False)
    net.inner_product("fc8", classes)
    net.add("prob", "Softmax")
    return net.net


def fcn_trunk(name: str, widths: Sequence[int] = WIDTHS) -> NetFile:
    """Up to fc7, convolutional, with the pad of 100 that lets FCN take an image of any size."""
    net = features(name, (500, 500), widths, first_pad=100)
    hidden_layers(net, widths[-1], convolutional=True)
    return net.net

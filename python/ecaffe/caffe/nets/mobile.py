"""MobileNetV2 and EfficientNet-B0 up to their last map, for the benchmark."""

from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.nets.builder import Builder
from ecaffe.geometry import Window

# Each stage's expansion, channels, blocks, first stride and kernel.
_MOBILENET_V2 = ((1, 16, 1, 1, 3), (6, 24, 2, 2, 3), (6, 32, 3, 2, 3), (6, 64, 4, 2, 3), (6, 96, 3, 1, 3),
                 (6, 160, 3, 2, 3), (6, 320, 1, 1, 3))  # fmt: skip
_EFFICIENTNET_B0 = ((1, 16, 1, 1, 3), (6, 24, 2, 2, 3), (6, 40, 2, 2, 5), (6, 80, 3, 2, 3), (6, 112, 3, 1, 5),
                    (6, 192, 4, 2, 5), (6, 320, 1, 1, 3))  # fmt: skip


def _unit(net: Builder, name: str, outputs: int, window: Window, activation: str | None, groups: int = 1) -> None:
    net.conv(name, outputs, window, bias=False)
    net.net.layers[-1].proto.convolution_param.group = groups
    net.in_place(f"{name}/bn", "BatchNorm")
    net.in_place(f"{name}/scale", "Scale", scale_param={"bias_term": True})
    if activation:
        net.in_place(f"{name}/act", activation)


def _squeeze_and_excite(net: Builder, name: str, channels: int, squeezed: int) -> None:
    gated = net.top
    net.add(f"{name}/mean", "Pooling", pooling_param={"pool": "AVE", "global_pooling": True})
    net.conv(f"{name}/reduce", squeezed, Window(1))
    net.in_place(f"{name}/act", "SiLU")
    net.conv(f"{name}/expand", channels, Window(1))
    gate = net.in_place(f"{name}/gate", "Sigmoid")
    net.add(name, "Axpy", [gate, gated])


def _inverted_residuals(title: str, stages: tuple[tuple[int, ...], ...], activation: str, squeezes: bool) -> NetFile:
    net = Builder.start(title, (224, 224))
    channels = 32
    _unit(net, "stem", channels, Window(3, 2, 1), activation)
    for stage, (expansion, outputs, blocks, first_stride, kernel) in enumerate(stages):
        for block in range(blocks):
            name = f"block{stage}.{block}"
            shortcut = net.top
            wide = channels * expansion
            stride = first_stride if block == 0 else 1
            if expansion > 1:
                _unit(net, f"{name}/expand", wide, Window(1), activation)
            _unit(net, f"{name}/depthwise", wide, Window(kernel, stride, kernel // 2), activation, groups=wide)
            if squeezes:
                _squeeze_and_excite(net, f"{name}/se", wide, channels // 4)
            _unit(net, f"{name}/project", outputs, Window(1), None)
            if block > 0:
                net.add(name, "Eltwise", [net.top, shortcut])
            channels = outputs
    _unit(net, "head", 1280, Window(1), activation)
    return net.net


def mobilenet_v2() -> NetFile:
    return _inverted_residuals("MobileNetV2", _MOBILENET_V2, "ReLU6", squeezes=False)


def efficientnet_b0() -> NetFile:
    return _inverted_residuals("EfficientNet-B0", _EFFICIENTNET_B0, "SiLU", squeezes=True)

"""Writes a net layer by layer; each layer reads the one before unless told otherwise."""

from typing import Any

from ecaffe.caffe.graph.prototxt import Layer, NetFile
from ecaffe.caffe.graph.schema import NetParameter, make_layer
from ecaffe.caffe.graph.windows import write_windows
from ecaffe.geometry import Size, Window


def learning(rate: float = 1, bias: bool = True) -> list[dict[str, float]]:
    """Caffe's custom: biases learn twice as fast, and do not decay."""
    return [{"lr_mult": rate, "decay_mult": 1}, {"lr_mult": 2 * rate, "decay_mult": 0}][: 1 + bias]


class Builder:
    def __init__(self, net: NetFile, top: str) -> None:
        self.net = net
        self.top = top

    @classmethod
    def start(cls, name: str, size: Size, image: str = "data", channels: int = 3) -> "Builder":
        builder = cls(NetFile([], NetParameter(name=name), name), image)
        builder.add(image, "Input", [], input_param={"shape": [{"dim": [1, channels, *size]}]})
        return builder

    def add(self, name: str, kind: str, bottoms: list[str] | None = None, top: str | None = None, **fields: Any) -> str:
        proto = make_layer(name, kind, [self.top] if bottoms is None else bottoms, top, **fields)
        self.net.layers.append(Layer(proto, self.net.source))
        self.top = top or name
        return self.top

    def in_place(self, name: str, kind: str, **fields: Any) -> str:
        return self.add(name, kind, top=self.top, **fields)

    def conv(
        self, name: str, outputs: int, window: Window, bottom: str | None = None,
        bias: bool = True, filler: str | None = "msra", rate: float = 1,
    ) -> str:  # fmt: skip
        """With no filler the weights start at zero."""
        options: dict[str, Any] = {"num_output": outputs} | ({} if bias else {"bias_term": False})
        options |= {"weight_filler": {"type": filler}} if filler else {}
        self.add(name, "Convolution", [bottom or self.top], param=learning(rate, bias), convolution_param=options)
        write_windows(self.net.layers[-1].proto.convolution_param, (window, window))
        return self.top

    def pool(self, name: str, kernel: int, stride: int, bottom: str | None = None, **options: Any) -> str:
        options = {"pool": "MAX", "kernel_size": kernel, "stride": stride} | options
        return self.add(name, "Pooling", [bottom or self.top], pooling_param=options)

    def inner_product(self, name: str, outputs: int, rate: float = 1) -> str:
        options = {"num_output": outputs, "weight_filler": {"type": "gaussian", "std": 0.01}}
        return self.add(name, "InnerProduct", param=learning(rate), inner_product_param=options)

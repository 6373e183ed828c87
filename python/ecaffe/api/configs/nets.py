"""The configs of the verbs that work on a net's files."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from ecaffe.api.configs import shared
from ecaffe.api.configs.options import Config, WithReports, option, positional, required, whole
from ecaffe.api.configs.shared import Names, new_option, out_argument, size_option
from ecaffe.files import AnyPath
from ecaffe.geometry import Size

NET_PLOT = "net.png"


@dataclass(frozen=True)
class ImportConfig(Config):
    """Convert an ONNX file, a timm model or a ResNet's checkpoint to Caffe."""

    command = "import"
    example = "ecaffe import timm/resnet18.a1_in1k -o resnet18"

    source: AnyPath = positional("an .onnx file; or a Hugging Face model's name, folder or checkpoint")
    out: AnyPath = out_argument("the folder for deploy.prototxt and weights.caffemodel")
    _: KW_ONLY
    size: Size | None = size_option("the input size; default: the model's own")
    output: Names = option((), "cut the graph at this tensor or node; may be repeated", "NAME", action="append")


@dataclass(frozen=True)
class InspectConfig(Config):
    """Show each layer's shape, stride, receptive field and cost, or how a data set is read."""

    command = "inspect"
    example = "ecaffe inspect deploy.prototxt --size 500x500"

    net: AnyPath = positional("the net's prototxt; leave it out to describe a data set with --data", nargs="?")
    _: KW_ONLY
    size: Size | None = size_option("the input size; default: the net's own")
    plot: AnyPath | None = option(
        None,
        f"draw the net beside its dense form, as .png, .svg or .pdf; with no value, {NET_PLOT}",
        "FILE",
        nargs="?",
        const=NET_PLOT,
    )
    dense: AnyPath | None = option(None, "the dense net to draw; default: that of output stride 8", "DENSE")


@dataclass(frozen=True)
class DensifyConfig(Config):
    """Remove a net's strides, and write the dense net that has the same weights."""

    command = "densify"
    example = "ecaffe densify deploy.prototxt --from pool4 -o dense.prototxt"

    net: AnyPath = positional("the original's prototxt")
    out: AnyPath = out_argument("the prototxt to write", "DENSE")
    _: KW_ONLY
    start: str | None = option(None, "remove every stride from this layer on", "LAYER", flags=["--from"])
    output_stride: int | None = option(None, "remove strides until the net predicts every N pixels", "N", check=whole())
    only: Names = option((), "remove the strides of just these layers", "A,B")
    size: Size | None = size_option("the input size, in place of the net's own")
    padding: Literal["exact", "same"] = option(
        "exact", "'same' pads later layers, so that feature maps keep their size", choices=("exact", "same")
    )
    head: Literal["average"] | None = option(
        None, "add a layer that averages the predictions of all positions", choices=("average",)
    )
    pointwise: Names = option((), "layer types that you know to treat each position alone", "TYPE", action="append")
    weights: AnyPath | None = option(None, f"the original's weights: {shared.WEIGHTS}", "W")
    weights_out: AnyPath | None = option(None, "where to write those weights in the dense net's shapes", "W2")
    new: Names = new_option()


@dataclass(frozen=True)
class VerifyConfig(Config):
    """Check that a dense net computes what its original does."""

    command = "verify"
    example = "ecaffe verify deploy.prototxt dense.prototxt --size 201x263"

    net: AnyPath = positional("the original's prototxt")
    dense: AnyPath = positional("the dense prototxt")
    _: KW_ONLY
    weights: AnyPath | None = option(None, "the original's weights; default: random ones, from a fixed seed", "W")
    dense_weights: AnyPath | None = option(None, "the dense net's own weights; default: the original's", "W")
    image: Any = option(None, "the image on which the nets are compared; default: noise", "FILE")
    size: Size | None = size_option("the input size; default: the image's, or the net's own")
    new: Names = new_option()
    predictor: bool = option(False, "also check the optimised predictor against the plain dense net")


@dataclass(frozen=True)
class DpoaConfig(Config):
    """Copy a dense net's trained weights back into its fast original."""

    command = "dpoa"
    example = "ecaffe dpoa deploy.prototxt --weights dense.caffemodel -o dpoa.caffemodel"

    net: AnyPath = positional("the original's prototxt")
    weights: AnyPath = required("the dense net's caffemodel", "DENSE_WEIGHTS")
    out: AnyPath = out_argument("the caffemodel to write", "WEIGHTS")
    _: KW_ONLY
    original: AnyPath | None = option(None, "the original's weights, for its fixed upsamplers; default: bilinear", "W")
    size: Size | None = size_option("the input size, if the net states none")
    new: Names = new_option()


@dataclass(frozen=True)
class ExportConfig(WithReports):
    """Write a net as ONNX, or an imported model's weights as safetensors."""

    command = "export"
    example = "ecaffe export dense.prototxt --weights weights.caffemodel -o dense.onnx"

    net: AnyPath = positional("a prototxt, or the folder of a run or an import")
    weights: AnyPath | None = required(
        "a prototxt's caffemodel, or 'best' for a run's best weights; default: a run's last ones", "W", required=False
    )
    out: AnyPath = out_argument("the file to write; its ending chooses the format", "MODEL.onnx|MODEL.safetensors")
    _: KW_ONLY
    size: Size | None = size_option("the input size at which the ONNX file is checked; default: the net's own")

"""FCN's 32s, 16s and 8s heads on any trunk, under the layer names of the published VOC models."""

import math
from dataclasses import replace

from ecaffe.caffe.graph import graph
from ecaffe.caffe.graph.layers.upsampling import bilinear_fields
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.nets import features, vgg
from ecaffe.caffe.nets.builder import Builder
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Blob, Window

HEADS = (32, 16, 8)
VOC_CLASSES = 21
PREPROCESSING = {"order": "BGR", "mean": [104.00699, 116.66877, 122.67892], "std": [1, 1, 1]}


class _Head(Builder):
    published = False

    def blob(self, name: str) -> Blob:
        return [top for node in graph.resolve(self.net).nodes for top in node.tops if top.name == name][-1]

    def upsample(self, name: str, onto: Blob) -> str:
        """Bilinear, with the kernel (odd or even) that puts its positions on those of `onto`."""
        scores = self.blob(self.top)
        stride = int(scores.axes[0].step / onto.axes[0].step)
        window = Window(2 * stride - (onto.axes[0].position_at(scores.axes[0].center).denominator == 1), stride)
        self.add(name, "Deconvolution", **bilinear_fields(scores.channels, (window, window)))
        if self.published:  # the published weights hold a full matrix of filters
            for field in ("group", "weight_filler"):
                self.net.layers[-1].proto.convolution_param.ClearField(field)
        return name

    def reach_edges(self, image: Blob) -> None:
        """An unpadded backbone's predictions stop short of the image's edges, so the outermost are repeated."""
        axes = self.blob(self.top).axes
        short = [
            (axis.center - axis.step, image.size[i] - 1 - axis.center - axis.step * axis.size)
            for i, axis in enumerate(axes)
        ]
        if max(map(max, short)) >= 0:
            positions = max(math.ceil(max(pixels) / axis.step) for pixels, axis in zip(short, axes)) + 1
            sides = {"top": positions, "left": positions, "bottom": positions + 1, "right": positions + 1}
            self.add(f"{self.top}_padded", "EdgePad", edge_pad_param=sides)

    def offsets(self, source: str, like: str) -> list[int]:
        pairs = zip(self.blob(source).axes, self.blob(like).axes)
        offsets = [round(axis.position_at(other.center)) for axis, other in pairs]
        return offsets[:1] if offsets[0] == offsets[1] else offsets

    def crop(self, name: str, source: str, like: str) -> str:
        offsets = self.offsets(source, like)
        if min(offsets) < 0:
            raise EcaffeError(
                f"{self.net.source}: the backbone's predictions do not reach the image's edges. "
                "Pad its convolutions, or give the first a large pad as FCN does (100)."
            )
        return self.add(name, "Crop", [source, like], crop_param={"axis": 2, "offset": offsets})


def with_head(trunk: NetFile, classes: int, stride: int, rate: float = 1, published: bool = False) -> NetFile:
    """Scores for every pixel, from the trunk's last blob and from skips down to `stride`."""
    placed = graph.resolve(trunk)
    image = placed.nodes[0].tops[0]
    last = placed.nodes[-1].tops[0]
    head = _Head(replace(trunk, layers=list(trunk.layers)), last.name)
    head.published = published
    head.conv("score_fr", classes, Window(1), filler=None, rate=rate)
    step = last.axes[0].step / 2
    upsampler = "upscore2"
    while step >= stride:
        skip = features.at_stride(trunk, placed, int(step))
        coarse = head.upsample(upsampler, skip)
        fine = head.conv(f"score_{skip.name}", classes, Window(1), skip.name, filler=None, rate=rate)
        offsets = head.offsets(fine, coarse)
        starts_alike = max(offsets) == min(offsets) == 0  # as with TensorFlow's padding; then the larger is cut
        if min(offsets) >= 0 and not (starts_alike and head.blob(fine).size < head.blob(coarse).size):
            fine = head.crop(f"{fine}c", fine, coarse)
        else:
            coarse = head.crop(f"{coarse}c", coarse, fine)
        head.add(f"fuse_{skip.name}", "Eltwise", [coarse, fine], eltwise_param={"operation": "SUM"})
        step = step / 2
        upsampler = f"upscore_{skip.name}"
    head.reach_edges(image)
    upsampled = head.upsample("upscore" if upsampler == "upscore2" else f"upscore{stride}", image)
    head.crop("score", upsampled, image.name)
    return head.net


def voc_fcn(stride: int, widths: tuple[int, ...] = vgg.WIDTHS) -> NetFile:
    net = with_head(vgg.fcn_trunk(f"FCN-{stride}s", widths), VOC_CLASSES, stride, published=True)
    net.records["preprocessing"] = PREPROCESSING
    return net

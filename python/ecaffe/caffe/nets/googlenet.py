"""GoogLeNet without its auxiliary heads, under the layer names of BVLC's weights."""

from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.nets.builder import Builder
from ecaffe.geometry import Window

# Outputs of 1x1, 3x3_reduce, 3x3, 5x5_reduce, 5x5 and pool_proj: table 1 of Szegedy et al.
_MODULES = {
    "3a": (64, 96, 128, 16, 32, 32), "3b": (128, 128, 192, 32, 96, 64),
    "4a": (192, 96, 208, 16, 48, 64), "4b": (160, 112, 224, 24, 64, 64), "4c": (128, 128, 256, 24, 64, 64),
    "4d": (112, 144, 288, 32, 64, 64), "4e": (256, 160, 320, 32, 128, 128),
    "5a": (256, 160, 320, 32, 128, 128), "5b": (384, 192, 384, 48, 128, 128),
}  # fmt: skip


def googlenet() -> NetFile:
    net = Builder.start("GoogLeNet", (224, 224))
    lrn = {"local_size": 5, "alpha": 0.0001, "beta": 0.75}

    def conv(group: str, name: str, outputs: int, kernel: int, bottom: str | None = None, stride: int = 1) -> str:
        net.conv(f"{group}/{name}", outputs, Window(kernel, stride, kernel // 2), bottom, filler="xavier")
        return net.in_place(f"{group}/relu_{name.removesuffix('_s2')}", "ReLU")

    conv("conv1", "7x7_s2", 64, 7, stride=2)
    net.pool("pool1/3x3_s2", 3, 2)
    net.add("pool1/norm1", "LRN", lrn_param=lrn)
    conv("conv2", "3x3_reduce", 64, 1)
    conv("conv2", "3x3", 192, 3)
    net.add("conv2/norm2", "LRN", lrn_param=lrn)
    for label, (ones, before_threes, threes, before_fives, fives, pooled) in _MODULES.items():
        if label.endswith("a"):
            net.pool(f"pool{int(label[0]) - 1}/3x3_s2", 3, 2)
        group = f"inception_{label}"
        start = net.top
        branches = [
            conv(group, "1x1", ones, 1, start),
            conv(group, "3x3", threes, 3, conv(group, "3x3_reduce", before_threes, 1, start)),
            conv(group, "5x5", fives, 5, conv(group, "5x5_reduce", before_fives, 1, start)),
            conv(group, "pool_proj", pooled, 1, net.pool(f"{group}/pool", 3, 1, start, pad=1)),
        ]
        net.add(f"{group}/output", "Concat", branches)
    net.pool("pool5/7x7_s1", 7, 1, pool="AVE")
    net.in_place("pool5/drop_7x7_s1", "Dropout", dropout_param={"dropout_ratio": 0.4})
    net.inner_product("loss3/classifier", 1000)
    net.add("prob", "Softmax")
    return net.net

"""The three nets of Zhang et al.'s MTCNN, under the layer names of their published weights."""

from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.nets.builder import Builder
from ecaffe.geometry import Window

SIDES = (12, 24, 48)
# Each convolution's outputs and kernel, and the kernel of the pooling after it.
_BODIES = (
    ((10, 3, 2), (16, 3, 0), (32, 3, 0)),
    ((28, 3, 3), (48, 3, 3), (64, 2, 0)),
    ((32, 3, 3), (64, 3, 3), (64, 3, 2), (128, 2, 0)),
)
_HIDDEN = (0, 128, 256)


def stage(index: int) -> NetFile:
    """Its outputs are 'face' (two probabilities), 'box' (shifts of the edges) and, in the last, 'landmarks'."""
    net = Builder.start(f"MTCNN {index + 1}", (SIDES[index],) * 2)
    prelu = "prelu" if index else "PReLU"
    for depth, (outputs, kernel, pooling) in enumerate(_BODIES[index], 1):
        net.conv(f"conv{depth}", outputs, Window(kernel))
        net.in_place(f"{prelu}{depth}", "PReLU")
        if pooling:
            net.pool(f"pool{depth}", pooling, 2)
    if index:
        net.inner_product(f"conv{(depth := depth + 1)}", _HIDDEN[index])
        net.in_place(f"prelu{depth}", "PReLU")
    features = net.top
    for number, (top, outputs) in enumerate((("logits", 2), ("box", 4), ("landmarks", 10))[: 2 + (index == 2)], 1):
        net.top = features
        name = f"conv{depth + 1}-{number}"
        if index:
            net.inner_product(name, outputs)
        else:
            net.conv(name, outputs, Window(1))
        net.net.layers[-1].proto.top[0] = top
    net.add("face", "Softmax", ["logits"])
    return net.net

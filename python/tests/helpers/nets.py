"""Short ways to write and run nets in tests."""

import json

import caffe
import numpy as np

from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.runtime import caffemodel, network, seeding
from ecaffe.images.preprocessing import IMAGENET_RGB


def layer(name, kind, bottoms="", options="", top=None):
    wires = "".join(f'bottom: "{blob}" ' for blob in bottoms.split())
    wires += "".join(f'top: "{blob}" ' for blob in (top or name).split())
    return f'layer {{ name: "{name}" type: "{kind}" {wires}{options} }}\n'


def data(*shape, name="data"):
    return layer(name, "Input", options=f"input_param {{ shape {{ dim: {list(shape)} }} }}")


def conv(name, bottom, options, kind="Convolution", outputs=4, extra=""):
    return layer(name, kind, bottom, f"{extra} convolution_param {{ num_output: {outputs} {options} }}")


def pool(name, bottom, options="kernel_size: 2 stride: 2", kind="Pooling"):
    return layer(name, kind, bottom, f"pooling_param {{ {options} }}")


def fc(name, bottom, options="", outputs=5):
    return layer(name, "InnerProduct", bottom, f"inner_product_param {{ num_output: {outputs} {options} }}")


SMALL = (
    data(1, 3, 30, 30)
    + conv("conv1", "data", "kernel_size: 3 pad: 1")
    + layer("relu1", "ReLU", "conv1", top="conv1")
    + pool("pool1", "conv1")
    + conv("conv2", "pool1", "kernel_size: 3 pad: 1")
    + pool("pool2", "conv2")
    + fc("fc", "pool2")
)


def seed(net, name="net.caffemodel", size=None):
    nodes = network.predicting(graph.resolve(prototxt.read(net), size).nodes)
    caffemodel.write(name, seeding.seeded_weights(nodes).layers.items())
    return name


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def run(net, weights=None, **inputs):
    """Through pycaffe alone, as a user would."""
    loaded = caffe.Net(net, caffe.TEST, weights=weights)
    for name, values in inputs.items():
        loaded.blobs[name].reshape(*values.shape)
        loaded.blobs[name].data[...] = values
    loaded.forward()
    return loaded


def segment_data(folder, rule="", **options):
    fields = {"data": str(folder), "batch": 2, "crop": 32, "preprocessing": IMAGENET_RGB.record()} | options
    python = f'module: "ecaffe.tasks.layers" layer: "SegmentData" param_str: {json.dumps(json.dumps(fields))}'
    return layer("data", "Python", options=f"{rule} python_param {{ {python} }}", top="data label")

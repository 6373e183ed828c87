"""ONNX files for tests: exported from PyTorch, or written node by node."""

import warnings
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import segmentation_models_pytorch as smp
import torch
from onnx import helper, numpy_helper

import ecaffe
from basics import assert_close
from nets import noise, run
from torch_nets import disturbed


def exported(module, size=(96, 128), path="m.onnx", dynamo=False, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(
            module.float().eval(), (torch.zeros(1, 3, *size),), path, dynamo=dynamo, verbose=False, **options
        )
    return path


def node(kind, inputs, output, **attributes):
    return helper.make_node(kind, inputs.split(), output.split(), f"the {output}", **attributes)


def model(nodes, shape=(1, 4, 12, 14), opset=13, outputs="y", path="m.onnx", **constants):
    arrays = {
        name: np.asarray(x, np.float32 if np.asarray(x).dtype.kind == "f" else np.int64)
        for name, x in constants.items()
    }
    graph = helper.make_graph(
        nodes,
        "graph",
        [helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, shape)],
        [helper.make_empty_tensor_value_info(name) for name in outputs.split()],
        [numpy_helper.from_array(array, name) for name, array in arrays.items()],
    )
    Path(path).write_bytes(
        helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=8).SerializeToString()
    )
    return path


def assert_imports(path, **options):
    """Through pycaffe and ONNX Runtime alone, on other input than the import's own check had."""
    written = ecaffe.import_model(path, "net", **options)
    session = onnxruntime.InferenceSession(path)
    port = session.get_inputs()[0]
    x = noise(*(n if isinstance(n, int) else 1 for n in port.shape), seed=7)
    net = run(str(written.net), str(written.weights), **{port.name: x})
    for output, wanted in zip(session.get_outputs(), session.run(None, {port.name: x})):
        assert_close(net.blobs[output.name].data.reshape(wanted.shape), wanted)
    return written


def assert_dense_verifies(written, output_stride=8):
    dense = ecaffe.densify(
        written.net,
        "dense.prototxt",
        output_stride=output_stride,
        weights=written.weights,
        weights_out="dense.caffemodel",
    )
    report = ecaffe.verify(written.net, dense.net, weights=written.weights, predictor=True)
    assert report.ok and max(max(check.est, default=1) for check in report.blobs) > 1, report.summary()
    return dense


FREE = {"input_names": ["x"], "output_names": ["y"], "dynamic_axes": {"x": {2: "height", 3: "width"}}}


def segmenter(kind, classes=3):
    torch.manual_seed(0)
    narrow = {
        "Unet": {"decoder_channels": (8,) * 5},
        "FPN": {"decoder_pyramid_channels": 8, "decoder_segmentation_channels": 32},
    }
    return disturbed(getattr(smp, kind)("tu-test_resnet", encoder_weights=None, classes=classes, **narrow[kind]), 64)

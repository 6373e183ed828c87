"""An import holds at every size that it accepts, and ONNX's own node cases are right or refused."""

import warnings
from collections import Counter

import numpy as np
import onnx
import onnxruntime
import pytest
import safetensors.torch
import timm
import torch
from onnx import numpy_helper
from onnx.backend.test.case.node import collect_testcases

import ecaffe
from basics import assert_close
from ecaffe.errors import CheckFailed
from nets import noise
from onnx_nets import exported, model, node

FREE = (1, 4, "height", "width")
SIZES = [(12, 14), (13, 16), (17, 15), (24, 29), (31, 20)]
WINDOW = {"kernel_shape": [3, 3], "strides": [2, 2]}
FILTERS = noise(4, 4, 3, 3)
CASES = {
    "same upper": ([node("Conv", "x w", "y", auto_pad="SAME_UPPER", **WINDOW)], {"w": FILTERS}),
    "same lower": ([node("Conv", "x w", "y", auto_pad="SAME_LOWER", **WINDOW)], {"w": FILTERS}),
    "same max": ([node("MaxPool", "x", "y", auto_pad="SAME_UPPER", **WINDOW)], {}),
    "same mean": ([node("AveragePool", "x", "y", auto_pad="SAME_UPPER", **WINDOW)], {}),
    "half": ([node("Resize", "x _ s", "y", mode="linear")], {"s": [1.0, 1, 0.5, 0.5]}),
    "one and a half": ([node("Resize", "x _ s", "y", mode="linear")], {"s": [1.0, 1, 1.5, 1.5]}),
    "fixed size": ([node("Resize", "x _ _ s", "y", mode="linear")], {"s": [1, 4, 24, 28]}),
    "map-sized pool": ([node("AveragePool", "x", "y", kernel_shape=[12, 14])], {}),
    "inner slice": ([node("Slice", "x a b c", "y")], {"a": [1, 2], "b": [-1, -3], "c": [2, 3]}),
    "reflect": ([node("Pad", "x p", "y", mode="reflect")], {"p": [0, 0, 1, 2, 0, 0, 3, 0]}),
    "instance norm": ([node("InstanceNormalization", "x g b", "y")], {"g": noise(4), "b": noise(4, seed=1)}),
    "depth to space": ([node("DepthToSpace", "x", "y", blocksize=2, mode="CRD")], {}),
    "fixed slice": ([node("Slice", "x a b c", "y")], {"a": [0, 0], "b": [8, 8], "c": [2, 3]}),
}


@pytest.mark.parametrize("name", CASES)
def test_an_operator_keeps_its_meaning_at_every_size_or_refuses_it(here, name):
    nodes, constants = CASES[name]
    for made in nodes:
        made.input[:] = [tensor.strip("_") for tensor in made.input]
    written = ecaffe.import_model(model(nodes, FREE, **constants), "net", size=SIZES[0])
    ours, theirs = ecaffe.load(written.net, written.weights), onnxruntime.InferenceSession("m.onnx")
    for size in SIZES:
        x = noise(1, 4, *size)
        if name == "fixed slice" and size != SIZES[0]:
            with pytest.raises(ecaffe.EcaffeError, match="12x14"):
                ours.run(x)
        else:
            assert_close(ours.run(x)["y"], theirs.run(None, {"x": x})[0])


def test_tensorflows_padding_follows_the_size_as_in_timm(here):
    torch.manual_seed(0)
    module = timm.create_model("tf_mobilenetv3_small_minimal_100").eval()
    timm.models.save_for_hf(module, "hub", safe_serialization=True)
    written = ecaffe.import_model("hub", "net", size=(64, 64))
    for size in ((64, 64), (65, 67), (70, 90)):
        x = noise(1, 3, *size)
        assert_close(ecaffe.load(written.net, written.weights).run(x)["logits"], module(torch.tensor(x)).detach())
    ecaffe.densify(written.net, "dense.prototxt", output_stride=8)
    assert ecaffe.verify(written.net, "dense.prototxt", weights=written.weights)


def test_weights_go_back_to_the_names_that_the_file_kept(here):
    torch.manual_seed(0)
    nn = torch.nn
    module = nn.Sequential(
        nn.Conv2d(3, 4, 3, 2, 1), nn.GroupNorm(2, 4), nn.ReLU(), nn.Conv2d(4, 4, 3), nn.BatchNorm2d(4)
    )
    ecaffe.import_model(exported(module), "net")
    written = ecaffe.export("net", None, "back.safetensors")
    back = safetensors.torch.load_file("back.safetensors")
    assert {"0.weight", "0.bias"} <= back.keys() and "3.weight" not in back and written.notes  # BatchNorm was folded in
    assert all(torch.equal(x, module.state_dict()[name]) for name, x in back.items())


def with_constants(case):
    """All inputs but the first become weights, as in a trained model."""
    made = onnx.ModelProto.FromString(case.model.SerializeToString())
    for port, values in zip(made.graph.input[1:], case.data_sets[0][0][1:]):
        made.graph.initializer.append(numpy_helper.from_array(np.asarray(values), port.name))
    del made.graph.input[1:]
    onnx.save(made, "case.onnx")
    return "case.onnx"


def takes_a_map_or_a_vector(case):
    inputs = case.data_sets[0][0] if case.data_sets else ()
    are_arrays = inputs and all(isinstance(x, np.ndarray | np.generic) for x in inputs)
    return bool(are_arrays) and inputs[0].dtype == np.float32 and inputs[0].ndim in (2, 4) and inputs[0].size > 0


def test_each_of_onnxs_node_cases_is_right_or_refused_by_name(here):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cases = list(filter(takes_a_map_or_a_vector, collect_testcases(None)))
    outcomes = Counter()
    for case in cases:
        (x, *_), wanted = case.data_sets[0]
        try:
            written = ecaffe.import_model(with_constants(case), case.name)
        except ecaffe.EcaffeError as error:
            assert "case.onnx" in str(error), case.name
            outcomes["refused by the check" if isinstance(error, CheckFailed) else "refused"] += 1
            continue
        is_turned = any("channels last" in note for note in written.notes)
        got = ecaffe.load(written.net, written.weights).run(x.transpose(0, 3, 1, 2) if is_turned else x)
        for port, values in zip(case.model.graph.output, wanted):
            ours = got[port.name]
            if any("unlike in the file" in note for note in written.notes):
                ours, values = np.sort(ours, None), np.sort(values, None)
            assert np.allclose(ours.reshape(values.shape), values, 1e-3, 1e-4), case.name
        outcomes["right"] += 1
    print(dict(outcomes))
    assert outcomes["right"] > 80

"""The layers of today's nets, through pycaffe, against PyTorch: values and gradients."""

import caffe
import numpy as np
import pytest
import torch
from torch.nn import functional

import ecaffe
from basics import assert_close, save
from ecaffe.caffe.convert.onnx.writer import WRITERS
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.node import TYPES
from ecaffe.caffe.graph.rewrite import RULES
from nets import conv, data, layer, noise, pool, run, seed

UNCOUNTED = "pooling_param { pool: AVE kernel_size: 3 pad: 1 stride: 2 overhang: 0 count_padding: false }"
CASES = [
    ("SiLU", "", functional.silu),
    ("HardSwish", "", functional.hardswish),
    ("HardSigmoid", "", functional.hardsigmoid),
    ("HardSigmoid", "hard_sigmoid_param { alpha: 0.2 }", lambda x: (0.2 * x + 0.5).clamp(0, 1)),
    ("GELU", "", functional.gelu),
    ("GELU", "gelu_param { approximate: true }", lambda x: functional.gelu(x, approximate="tanh")),
    ("ReLU6", "", functional.relu6),
    ("LayerNorm", "", lambda x: functional.layer_norm(x.movedim(1, -1), [6]).movedim(-1, 1)),
    ("GroupNorm", "group_norm_param { group: 2 }", lambda x: functional.group_norm(x, 2)),
    ("LogSoftmax", "", lambda x: x.log_softmax(1)),
    ("Pad", "pad_param { mode: REFLECT top: 2 right: 3 }", lambda x: functional.pad(x, (0, 3, 2, 0), "reflect")),
    ("Pad", "pad_param { mode: EDGE bottom: 2 left: 1 }", lambda x: functional.pad(x, (1, 0, 0, 2), "replicate")),
    ("Resize", "resize_param { factor: 1.5 }", lambda x: functional.interpolate(x, None, 1.5, "bilinear")),
    ("ShuffleChannel", "shuffle_channel_param { group: 2 }", lambda x: functional.channel_shuffle(x, 2)),
    ("Pad", "pad_param { top: 1 left: -2 right: 3 }", lambda x: functional.pad(x, (-2, 3, 1, 0))),
    ("EPool", UNCOUNTED, lambda x: functional.avg_pool2d(x, 3, 2, 1, count_include_pad=False)),
    ("Resize", "resize_param { scale: [2, 3] }", lambda x: functional.interpolate(x, None, (2, 3), "bilinear")),
    ("Resize", "resize_param { size: [5, 17] }", lambda x: functional.interpolate(x, (5, 17), mode="bilinear")),
    (
        "Resize",
        "resize_param { mode: NEAREST coordinates: ASYMMETRIC size: 13 }",
        lambda x: functional.interpolate(x, 13),
    ),
    (
        "Interp",
        "interp_param { zoom_factor: 4 }",
        lambda x: functional.interpolate(x, (33, 41), None, "bilinear", True),
    ),
    ("Interp", "interp_param { shrink_factor: 2 pad_end: -2 }", lambda x: x[..., :-2:2, :-2:2]),
    (
        "Interp",
        "interp_param { height: 4 width: 20 }",
        lambda x: functional.interpolate(x, (4, 20), None, "bilinear", True),
    ),
    (
        "PhaseMean",
        "pooling_param { est: 2 }",
        lambda x: torch.stack([x[..., i::2, j::2].mean((2, 3)) for i in (0, 1) for j in (0, 1)], 2).unflatten(
            2, (2, 2)
        ),
    ),
    (
        "PhaseBatch",
        "phase_batch_param { phases: 2 shift: 1 stride: 2 fill: 7 }",
        lambda x: torch.cat(
            [functional.pad(x, (0, 1, 0, 1), value=7)[..., i::2, j::2] for i in (0, 1) for j in (0, 1)]
        ),
    ),
]


def assert_like_pytorch(text, reference, **inputs):
    net = run(save("force_backward: true\n" + text), **inputs)
    tensors = [torch.tensor(values, requires_grad=True) for values in inputs.values()]
    wanted = reference(*tensors)
    top = net.blobs[net.top_names[list(net.layer_dict)[-1]][0]]
    assert_close(top.data, wanted.detach(), 2e-6)
    assert graph.resolve(prototxt.parse(text)).nodes[-1].tops[0].shape == wanted.shape
    top.diff[...] = above = noise(*wanted.shape, seed=3)
    net.backward()
    for name, gradient in zip(inputs, torch.autograd.grad(wanted, tensors, torch.tensor(above))):
        assert_close(net.blobs[name].diff, gradient, 1e-5)


@pytest.mark.parametrize("kind, options, reference", CASES)
def test_a_layer_gives_pytorchs_values_and_gradients(here, kind, options, reference):
    x = 4 * noise(2, 6, 9, 11)
    assert_like_pytorch(data(*x.shape) + layer("y", kind, "data", options), reference, data=x)
    if TYPES[kind].in_place:
        in_place = layer("copy", "Power", "data") + layer("y", kind, "copy", options, top="copy")
        assert_like_pytorch(data(*x.shape) + in_place, reference, data=x)


@pytest.mark.parametrize("kind", ["SiLU", "GELU", "HardSwish", "ReLU6"])
def test_a_pointwise_layer_keeps_nan_and_takes_any_size_of_number(here, kind):
    x = np.float32([np.nan, -1e30, -200, 0, 200, 1e30]).reshape(1, 6, 1, 1)
    y = run(save(data(*x.shape) + layer("y", kind, "data")), data=x).blobs["y"].data.ravel()
    assert np.isnan(y[0]) and np.allclose(y[1:], [0, 0, 0, *([6, 6] if kind == "ReLU6" else [200, 1e30])], atol=1e-6)


@pytest.mark.parametrize("gate", [(2, 3), (2, 3, 1, 1), (2, 3, 2, 4)])
def test_axpy_gates_each_phase(here, gate):
    inputs = {"a": noise(*gate), "x": noise(2, 3, 5, 9, seed=1), "y": noise(2, 3, 5, 9, seed=2)}
    text = "".join(data(*x.shape, name=name) for name, x in inputs.items()) + layer("out", "Axpy", "a x y")

    def reference(a, x, y):
        return (a if a.dim() == 4 else a[..., None, None]).tile(5, 9)[..., :5, :9] * x + y

    assert_like_pytorch(text, reference, **inputs)


@pytest.mark.parametrize(
    "kind, options, sides, groups",
    [
        ("EConv", "num_output: 4 overhang_h: 1 overhang_w: -1 pad: 1", (1, 0, 1, 2), 1),
        ("ConvolutionDepthwise", "num_output: 4 pad: 1", (1,) * 4, 4),
        ("DepthwiseConvolution", "num_output: 4 group: 4", (0,) * 4, 4),
    ],
)
def test_unequal_padding_and_the_forks_depthwise_layers(here, kind, options, sides, groups):
    x = noise(1, 4, 10, 12)
    text = data(*x.shape) + layer("y", kind, "data", f"convolution_param {{ kernel_size: 3 stride: 2 {options} }}")
    net = run(save(text), seed("net.prototxt"), data=x)
    weights = [torch.tensor(blob.data) for blob in net.params["y"]]
    assert_close(
        net.blobs["y"].data, functional.conv2d(functional.pad(torch.tensor(x), sides), *weights, 2, groups=groups)
    )


def test_every_layer_type_has_every_part():
    assert set(caffe.layer_type_list()) | {"WindowData"} == TYPES.keys()
    for kind, layer_type in TYPES.items():
        has_rule = callable(RULES[kind])
        assert RULES[kind].__doc__ if has_rule else RULES[kind], kind
        assert kind in WRITERS or not has_rule or layer_type.role != "layer", f"{kind} has no ONNX form"


GATED = (
    data(1, 3, 64, 64)
    + conv("conv1", "data", "kernel_size: 3 pad: 1 stride: 2")
    + pool("squeeze", "conv1", "pool: AVE global_pooling: true")
    + layer("excite", "InnerProduct", "squeeze", "inner_product_param { num_output: 4 }")
    + layer("gated", "Scale", "conv1 excite", "scale_param { axis: 0 }")
    + conv("conv2", "gated", "kernel_size: 3 pad: 1")
)


def test_after_a_gate_the_field_is_the_whole_image_and_verify_says_what_that_means(here):
    found = ecaffe.inspect(save(GATED))
    assert min(found.layers[-1].receptive_field) >= 64 and "whole image" in found.notes[0]
    ecaffe.densify("net.prototxt", "dense.prototxt", output_stride=1)
    report = ecaffe.verify("net.prototxt", "dense.prototxt", size=(45, 70))
    assert report.ok and not report.blobs[-1].shifted_positions and "whole image" in report.notes[0]
    save(
        (here / "dense.prototxt").read_text().replace("pooling_param { est: 2 }", "pooling_param { est: 1 }"),
        "wrong.prototxt",
    )
    assert ecaffe.verify("net.prototxt", "wrong.prototxt").layer == "squeeze"


def test_an_unknown_type_is_named_as_the_likely_cause_of_a_misfit(here):
    text = (
        data(1, 4, 16, 16)
        + layer("odd", "DepthwiseConv", "data")
        + pool("half", "data")
        + layer("sum", "Eltwise", "odd half")
    )
    with pytest.raises(ecaffe.EcaffeError, match="likely cause is 'odd'.*DepthwiseConv, is not known"):
        ecaffe.inspect(save(text))


def test_a_crop_of_the_channels_blames_its_axis(here):
    text = data(1, 3, 8, 8) + conv("score", "data", "kernel_size: 1 pad: 2", outputs=2)
    with pytest.raises(ecaffe.EcaffeError, match="axis: 1 it cuts the channels"):
        ecaffe.inspect(save(text + layer("cut", "Crop", "score data", "crop_param { axis: 1 offset: 2 }")))

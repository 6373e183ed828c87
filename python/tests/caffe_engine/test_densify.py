import caffe
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import ecaffe
from basics import assert_close, save
from ecaffe.caffe.graph import prototxt
from ecaffe.caffe.graph.node import TYPES
from ecaffe.geometry import Axis, Window
from nets import SMALL, conv, fc, layer, noise, run, seed


def layers_of(path):
    return {layer.name: layer.proto for layer in prototxt.read(path).layers}


def test_every_type_in_caffes_registry_has_a_rule_or_a_refusal():
    assert set(caffe.layer_type_list()) | {"WindowData"} == TYPES.keys()


@given(st.integers(1, 60), st.lists(st.tuples(*(st.integers(low, 4) for low in (1, 1, 0, 1))), max_size=4))
def test_the_geometry_equals_following_every_tap(size, windows):
    axis, positions = Axis.of_image(size), [{pixel} for pixel in range(size)]  # None stands for padding
    for kernel, stride, pad, est in windows:
        padded = [{None}] * pad + positions + [{None}] * pad
        starts = range(0, len(padded) - (kernel - 1) * est, stride)
        positions = [set().union(*padded[start : start + kernel * est : est]) for start in starts]
        assume(positions)
        axis = axis.slide(Window(kernel, stride, pad, est))
    assert axis.size == len(positions)
    assert list(axis.clean) == [index for index, pixels in enumerate(positions) if None not in pixels]
    for index in axis.clean:
        assert (min(positions[index]), max(positions[index])) == (
            axis.first + index * axis.step,
            axis.last + index * axis.step,
        )
        assert axis.center + index * axis.step == (min(positions[index]) + max(positions[index])) / 2


def test_every_phase_equals_the_original_on_crops(here):
    """Through pycaffe alone, and so independent of `verify`."""
    net = save(SMALL.replace("pad: 1", ""))
    ecaffe.densify(net, "dense.prototxt", output_stride=1, weights=seed(net), weights_out="dense.caffemodel")
    image = noise(1, 3, 37, 41)
    dense = run("dense.prototxt", "dense.caffemodel", data=image).blobs["fc"].data
    for row, col in np.ndindex(8, 12):
        wanted = run(net, "net.caffemodel", data=image[..., row : row + 30, col : col + 30]).blobs["fc"].data
        assert_close(dense[..., row, col], wanted)


def test_the_output_keeps_names_and_order_and_says_what_changed(here):
    ecaffe.densify(save(SMALL), "dense.prototxt", start="pool1")
    assert list(layers_of("dense.prototxt")) == list(layers_of("net.prototxt"))
    comments = [line for line in (here / "dense.prototxt").read_text().splitlines() if line.startswith("# was")]
    assert comments == [
        "# was Pooling, kernel 2, stride 2",
        "# was Convolution, kernel 3, stride 1, pad 1",
        "# was Pooling, kernel 2, stride 2",
        "# was InnerProduct over 4x8x8",
    ]


def test_a_dense_net_is_left_alone_or_made_denser(here):
    ecaffe.densify(save(SMALL), "half.prototxt", output_stride=2)
    assert "already" in ecaffe.densify("half.prototxt", "again.prototxt", output_stride=2).notes[0]
    assert layers_of("again.prototxt") == layers_of("half.prototxt")
    ecaffe.densify("half.prototxt", "twice.prototxt", output_stride=1)
    ecaffe.densify("net.prototxt", "once.prototxt", output_stride=1)
    assert layers_of("twice.prototxt") == layers_of("once.prototxt")


def test_a_stride_that_stays_keeps_its_value_and_the_est(here):
    ecaffe.densify(save(SMALL), "dense.prototxt", only="pool1")
    layers = layers_of("dense.prototxt")
    assert (
        layers["pool2"].pooling_param.stride,
        layers["pool2"].pooling_param.est,
        layers["fc"].convolution_param.est,
    ) == (2, 2, 2)


def feed(phase, batch):
    options = (
        f"include {{ phase: {phase} }} memory_data_param {{ batch_size: {batch} channels: 3 height: 30 width: 30 }}"
    )
    return layer("data", "MemoryData", options=options, top="data label")


SHARED = 'param { name: "w" lr_mult: 3 }'
TRAIN_VAL = (
    feed("TRAIN", 2) + feed("TEST", 1) + SMALL.split("\n", 1)[1].replace(fc("fc", "pool2"), "")
    + conv("a", "pool2", "kernel_size: 3", extra=SHARED) + conv("b", "a", "kernel_size: 3", extra=SHARED)
    + fc("fc", "b", 'weight_filler { type: "xavier" }')
    + layer("loss", "SoftmaxWithLoss", "fc label", "loss_weight: 2")
    + layer("accuracy", "Accuracy", "fc label", "include { phase: TEST }")
)  # fmt: skip


def gradients(net, weights):
    loaded = caffe.Net(net, caffe.TRAIN, weights=weights)
    loaded.set_input_arrays(noise(2, 3, 30, 30), np.float32([1, 3]))
    loss = float(loaded.forward()["loss"])
    loaded.backward()
    return loss, {name: [blob.diff.ravel() for blob in blobs] for name, blobs in loaded.params.items()}


@pytest.mark.parametrize("padding", ["exact", "same"])
def test_a_loss_on_the_originals_lattice_gives_the_same_weight_gradients(here, padding):
    net = save(TRAIN_VAL)
    ecaffe.densify(
        net,
        "dense.prototxt",
        output_stride=1,
        padding=padding,
        weights=seed(net),
        weights_out="dense.caffemodel",
    )
    (loss, wanted), (dense_loss, got) = (
        gradients(net, "net.caffemodel"),
        gradients("dense.prototxt", "dense.caffemodel"),
    )
    assert dense_loss == pytest.approx(loss, rel=1e-4) and wanted["conv1"][0].any()
    for name in wanted:
        for pair in zip(got[name], wanted[name]):
            assert_close(*pair)


def test_a_training_net_keeps_its_phases_sharing_rates_and_fillers(here):
    ecaffe.densify(save(TRAIN_VAL), "dense.prototxt", output_stride=1, head="average")
    layers = layers_of("dense.prototxt")
    assert (layers["b"].param[0].name, layers["b"].param[0].lr_mult) == ("w", 3)
    assert layers["fc"].convolution_param.weight_filler.type == "xavier" and list(layers["loss"].loss_weight) == [2]
    assert list(caffe.Net("dense.prototxt", caffe.TRAIN).outputs) == ["loss"]
    assert list(caffe.Net("dense.prototxt", caffe.TEST).outputs) == ["accuracy", "loss"]


def test_the_average_head_is_the_mean_of_all_predictions(here):
    net = save(SMALL + layer("prob", "Softmax", "fc"))
    ecaffe.densify(
        net,
        "dense.prototxt",
        output_stride=1,
        padding="same",
        head="average",
        weights=seed(net),
        weights_out="w",
    )
    blobs = run("dense.prototxt", "w", data=noise(1, 3, 30, 30)).blobs
    assert_close(blobs["prob_average"].data[..., 0, 0], blobs["prob"].data.mean((2, 3)))


@pytest.mark.parametrize(
    "tail",
    [
        layer("x", "ArgMax", "conv2", "argmax_param { axis: 1 }"),
        layer("x", "ArgMax", "fc"),
        layer("x", "Threshold", "conv2"),
        layer("x", "Slice", "conv2", "slice_param { slice_point: 1 }", top="x y"),
        layer("x", "Tile", "conv2", "tile_param { tiles: 2 }"),
        layer("x", "Scale", "conv2 pool1", "scale_param { axis: 0 }"),
        layer("x", "Im2col", "conv2", "convolution_param { kernel_size: 2 stride: 2 }"),
        layer("x", "Reshape", "pool2", "reshape_param { shape { dim: [0, -1] } }")
        + layer("y", "BatchNorm", "x")
        + fc("z", "y"),
        layer("x", "Flatten", "pool2") + layer("y", "Dropout", "x", top="x") + fc("z", "x"),
        *(layer("x", kind, "conv2") for kind in ("AbsVal", "BNLL", "Exp", "Power", "Sigmoid", "Swish")),
    ],
    ids=lambda text: text.split('"')[3],
)
def test_a_layer_with_a_rule_verifies(here, tail):
    ecaffe.densify(save(SMALL + tail), "dense.prototxt", output_stride=1)
    for size in ((30, 30), (41, 37)):
        report = ecaffe.verify("net.prototxt", "dense.prototxt", size=size)
        assert report.ok, report.summary()
        assert "x" in [check.blob for check in report.blobs]


@pytest.mark.parametrize(
    "kind, options, cause",
    [
        ("MVN", "", "whole map"),
        ("Softmax", "softmax_param { axis: 2 }", "across positions"),
        ("Scale", "scale_param { num_axes: -1 }", "each position"),
        ("Pooling", "pooling_param { kernel_size: 2 pool: STOCHASTIC }", "max and average"),
        ("Normalize", "norm_param { across_spatial: false }", "no rule for layer type Normalize"),
    ],
)
def test_a_layer_that_cannot_stay_equivalent_is_refused_by_name(here, kind, options, cause):
    with pytest.raises(ecaffe.EcaffeError, match=f"net.prototxt:8: cannot make 'x' dense: .*{cause}"):
        ecaffe.densify(save(SMALL + layer("x", kind, "conv2", options)), "dense.prototxt", output_stride=1)


def test_a_forks_layer_is_kept_before_the_dense_region_or_when_vouched_for(here):
    fork = layer("x", "Normalize", "pool1", "norm_param { scale_filler { value: 20 } }")
    net = save(
        SMALL.replace(conv("conv2", "pool1", "kernel_size: 3 pad: 1"), fork + conv("conv2", "x", "kernel_size: 3"))
    )
    for options in ({"start": "pool2"}, {"start": "pool1", "pointwise": "Normalize"}):
        ecaffe.densify(net, "dense.prototxt", **options)
        assert "norm_param { scale_filler { value: 20 } }" in (here / "dense.prototxt").read_text()


def test_a_window_that_needs_the_size_asks_for_it(here):
    net = save(layer("data", "Data", top="data label") + SMALL.split("\n", 1)[1])
    with pytest.raises(ecaffe.EcaffeError, match="--size"):
        ecaffe.densify(net, "dense.prototxt", output_stride=1)
    ecaffe.densify(net, "dense.prototxt", output_stride=1, size=(30, 30))
    assert ecaffe.verify(net, "dense.prototxt").ok


@pytest.mark.parametrize("output", ["net.prototxt", "net.prototxt/inside", "."])
def test_an_output_that_cannot_be_written_loses_nothing(cli, here, output):
    assert cli("densify", save(SMALL), "--from", "pool1", "-o", output)[0] == 2
    assert [path.name for path in here.iterdir()] == ["net.prototxt"] and (here / "net.prototxt").read_text() == SMALL

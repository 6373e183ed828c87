"""The paper's nets: their shapes, and where FCN's predictions land."""

from pathlib import Path

import numpy as np
import pytest

import ecaffe
from basics import assert_close, save
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.densify import Densification, densify
from ecaffe.caffe.nets import fcn, googlenet, resnet
from ecaffe.caffe.runtime import caffemodel, network, seeding
from ecaffe.paper import prototxts as paper
from nets import conv, data, noise, pool, run, seed

PROTOTXT = Path(__file__).parents[3] / "prototxt"
NARROW = (2, 2, 2, 2, 2, 2)


def facts(model, size=None):
    return {layer.name: layer for layer in ecaffe.inspect(PROTOTXT / model / "deploy.prototxt", size=size).layers}


def test_the_committed_prototxts_are_the_generated_ones():
    committed = {path.relative_to(PROTOTXT).as_posix(): path.read_text() for path in PROTOTXT.rglob("*.prototxt")}
    assert committed == paper.prototxts(), "run: python prototxt/generate.py"


@pytest.mark.parametrize(
    "model, layer, size, positions",
    [
        ("voc/fcn-32s", "score_fr", 500, 16),
        ("voc/fcn-16s", "fuse_pool4", 500, 34),
        ("voc/fcn-8s", "fuse_pool3", 500, 70),
        ("voc/dense-32s", "score_fr", 500, 127),
        ("voc/dense-8s", "fuse_pool3", 500, 127),
        ("indoor/baseline", "prob", 256, 2),
        ("indoor/dense", "prob", 256, 31),
        ("age/dense", "fc8_age", 224, 27),
        ("cub/baseline", "pool5", 224, 7),
    ],
)
def test_the_papers_shapes(model, layer, size, positions):
    assert facts(model, (size, size))[layer].shape[2:] == [positions, positions]


@pytest.mark.parametrize("model", ["voc/fcn-8s", "voc/dense-8s", "indoor/dense"])
def test_the_papers_receptive_fields(model):
    assert [facts(model)[layer].receptive_field for layer in ("pool5", "fc6")] == [[212, 212], [404, 404]]


def essentials(net):
    """Each layer's name, wiring, weight shapes and output geometry."""
    nodes = network.predicting(
        graph.resolve(net, (500, 500) if "FCN" in net.header.name or not net.header.name else None).nodes
    )
    return {node.name: ([b.name for b in node.bottoms], node.weights, node.tops[0].axes) for node in nodes}


@pytest.mark.parametrize("stride", fcn.HEADS)
def test_our_fcn_is_the_published_one(test_data, stride):
    assert essentials(fcn.voc_fcn(stride)) == essentials(
        prototxt.read(test_data / f"nets/voc-fcn{stride}s/val.prototxt")
    )


def test_our_resnet50_and_googlenet_are_the_published_ones(test_data, build_folder):
    ours = resnet.ResNet((3, 4, 6, 3), bottleneck=True, msra=True).net()
    assert essentials(ours) == essentials(prototxt.read(test_data / "nets/resnet50/deploy.prototxt"))
    published = prototxt.read(build_folder / "caffe-source/models/bvlc_googlenet/deploy.prototxt")
    assert essentials(googlenet.googlenet()) == essentials(published)


def from_scores(net, size, fill):
    """The output when the score layers' maps are set by fill(blob), and the layers after them run."""
    nodes = network.predicting(graph.resolve(net, size).nodes)
    scores = [node for node in nodes if node.type == "Convolution" and node.name.startswith("score")]
    tail = [node for node in nodes[nodes.index(scores[0]) :] if node not in scores]
    running = network.Network(tail, seeding.seeded_weights(tail).layers)
    inputs = {blob.name: np.broadcast_to(fill(blob), blob.shape) for blob in running.inputs}
    return running.run(inputs)["score"][0, 0]


@pytest.mark.parametrize("start", ["pool1", "pool3", "pool4", "pool5"])
@pytest.mark.parametrize("stride", fcn.HEADS)
def test_a_constant_score_map_is_constant_in_every_pixel(stride, start):
    dense = densify(fcn.voc_fcn(stride, NARROW), Densification(start))[0]
    for size in ((500, 500), (1, 33), (97, 126), (375, 283)):
        output = from_scores(dense, size, lambda blob: float(blob.name == "score_fr"))
        assert output.shape == size
        if stride > 8 or start != "pool5":  # else the last upsampler is the original's own, and fades out
            assert_close(output, np.ones(size), 1e-6)


@pytest.mark.parametrize("start", ["pool1", "pool3", "pool4"])
@pytest.mark.parametrize("branch", ["score_fr", "score_pool4", "score_pool3"])
def test_an_impulse_lands_on_the_same_pixel_as_in_the_original(branch, start):
    original = fcn.voc_fcn(8, NARROW)
    position, total = {"score_fr": (5, 32), "score_pool4": (17, 16), "score_pool3": (40, 8)}[branch]
    dense_stride = {"pool1": 1, "pool3": 4, "pool4": 8}[start]
    centres = []
    for net, at in (
        (original, position),
        (densify(original, Densification(start))[0], position * total // dense_stride),
    ):

        def impulse(blob, at=at):
            values = np.zeros(blob.size, np.float32)
            if blob.name == branch:
                values[at, at] = 1
            return values

        profile = from_scores(net, (400, 400), impulse).sum(1)
        centres.append(profile @ np.arange(400) / profile.sum())
    assert centres[1] == pytest.approx(centres[0], abs=1e-3)


def test_a_learned_upsampler_becomes_the_mean_over_shifts(here):
    net = save(data(1, 2, 24, 24) + pool("p", "data") + conv("up", "p", "kernel_size: 4 stride: 2", "Deconvolution"))
    ecaffe.densify(net, "dense.prototxt", output_stride=1, weights=seed(net), weights_out="dense.caffemodel")
    x = noise(1, 2, 24, 24)
    shifted = [
        run(net, "net.caffemodel", data=x[..., row:, col:])
        .blobs["up"]
        .data[..., 6 - row : 18 - row, 6 - col : 18 - col]
        for row, col in np.ndindex(2, 2)
    ]
    assert_close(
        run("dense.prototxt", "dense.caffemodel", data=x).blobs["up"].data[..., 6:18, 6:18],
        np.mean(shifted, 0),
    )


@pytest.fixture
def narrow_fcn(here):
    net = save(fcn.voc_fcn(8, NARROW).text())
    ecaffe.densify(net, "dense.prototxt", start="pool3", weights=seed(net), weights_out="dense.caffemodel")
    return net


def test_verify_names_the_replaced_upsamplers_and_catches_a_wrong_crop(cli, here, narrow_fcn):
    code, printed = cli("verify", narrow_fcn, "dense.prototxt", "--size", "64")
    assert code == 0 and "their own values differ: upscore2, upscore_pool4, upscore8" in printed
    text = (here / "dense.prototxt").read_text()
    assert "offset: 26" in text and "offset: 27" in text
    code, printed = cli(
        "verify", narrow_fcn, save(text.replace("offset: 26", "offset: 25"), "dense.prototxt"), "--size", "64"
    )
    assert code == 1 and "'score_pool4c'" in printed


def test_dpoa_takes_the_upsamplers_from_the_original_or_fills_them(here, narrow_fcn):
    assert "filled them bilinear" in ecaffe.dpoa(narrow_fcn, "dense.caffemodel", "filled").notes[0]
    assert_close(caffemodel.read("filled").layers["upscore2"][0][3, 3, 0], np.array([1, 3, 3, 1]) / 16)
    layers = caffemodel.read("net.caffemodel").layers
    caffemodel.write("own", (layers | {"upscore2": [2 * layers["upscore2"][0]]}).items())
    assert not ecaffe.dpoa(narrow_fcn, "dense.caffemodel", "dpoa", original="own").notes
    assert (here / "dpoa").read_bytes() == (here / "own").read_bytes()
    with pytest.raises(ecaffe.EcaffeError, match="'upscore2'.*not bilinear"):
        ecaffe.densify(narrow_fcn, "dense.prototxt", start="pool3", weights="own")

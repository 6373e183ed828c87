"""Prototxts as people save them, and as they get them wrong."""

import codecs
import contextlib

import pytest
from google.protobuf import text_format
from hypothesis import given
from hypothesis import strategies as st

import ecaffe
from basics import save
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.densify import Densification, densify
from ecaffe.caffe.graph.schema import NetParameter, make_layer
from nets import SMALL, conv, data, layer, pool, run, seed

CLEAN = (
    layer("input", "Input", options="input_param { shape { dim: [1, 3, 21, 21] } }", top="data")
    + conv("c", "data", "kernel_size: 3 pad: 1", extra="param { lr_mult: 1 } param { lr_mult: 2 }")
    + pool("p", "c", "pool: MAX kernel_size: 2 stride: 2")
    + layer("r", "ReLU", "p", top="p")
)
INPUT_DIM = 'input: "data" input_dim: 1 input_dim: 3 input_dim: 21 input_dim: 21\n'
V1 = """layers { name: "c" type: CONVOLUTION bottom: "data" top: "c" blobs_lr: 1 blobs_lr: 2
  convolution_param { num_output: 4 kernel_size: 3 pad: 1 } }
layers { name: 'p' type: POOLING bottom: 'c' top: 'p' pooling_param: < pool: MAX, kernel_size: 2; stride: 2 > }
layers { name: "r" type: RELU bottom: "p" top: "p" }"""
V0 = """layers { layer { name: "pad" type: "padding" pad: 1 } bottom: "data" top: "pad" }
layers { layer { name: "c" type: "conv" num_output: 4 kernelsize: 3 blobs_lr: 1. blobs_lr: 2. } bottom: "pad" top: "c" }
layers { layer { name: "p" type: "pool" pool: MAX kernelsize: 2 stride: 2 } bottom: "c" top: "p" }
layers { layer { name: "r" type: "relu" } bottom: "p" top: "p" }"""

FORMS = {
    "V0": (INPUT_DIM + V0).encode(),
    "V1": (INPUT_DIM + V1).encode(),
    "input_shape": ('input: "data" input_shape { dim: 1 dim: 3 dim: 21 dim: 21 }\n' + CLEAN.split("\n", 1)[1]).encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "CRLF": f"# a comment\n{CLEAN}".replace("\n", "\r\n").encode(),
    "CR": f"# a comment\n{CLEAN}".replace("\n", "\r").encode(),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "GBK comment": f'# 卷积层 "\n{CLEAN}'.encode("gbk"),
    "Latin-1 comment": f"# réseau \x85 {{\n{CLEAN}".encode("latin-1"),
    "no-break spaces": CLEAN.replace(" ", "\xa0").encode(),
    "DOS end mark": f"{CLEAN}\x1a".encode(),
}


def dense_text(folder, content):
    (folder / "net.prototxt").write_bytes(content)
    ecaffe.densify("net.prototxt", "dense.prototxt", output_stride=1)
    return (folder / "dense.prototxt").read_text()


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_what_the_clean_file_does(here, form):
    assert dense_text(here, FORMS[form]) == dense_text(here, CLEAN.encode())
    assert run("dense.prototxt").blobs["p"].shape == [1, 4, 21, 21]


@pytest.mark.parametrize(
    "ours, theirs, after",
    [("round_mode: FLOOR", "ceil_mode: false", "stride: 2"), ("dilation: 2", "hole: 2", "pad: 1")],
)
def test_the_forks_spellings_mean_ours(here, ours, theirs, after):
    fork, own = (dense_text(here, CLEAN.replace(after, f"{after} {option}").encode()) for option in (theirs, ours))
    assert fork == own != dense_text(here, CLEAN.encode())


@pytest.mark.parametrize("name", ["", 'name: "conv1"', 'name: "same"'])
def test_layers_without_weights_may_have_no_name_or_the_same(here, name):
    text = SMALL
    for old in ("relu1", "pool1", "pool2"):
        text = text.replace(f'name: "{old}"', name)
    ecaffe.densify(save(text), "dense.prototxt", output_stride=1)
    assert ecaffe.verify("net.prototxt", "dense.prototxt", weights=seed("net.prototxt")).ok


FAULTS = {
    "unknown field": (
        SMALL.replace("kernel_size: 2", "kernel_sise: 2", 1),
        ":4: unknown field 'kernel_sise'.*'kernel_size'",
    ),
    "mixed": (SMALL + 'layers { name: "x" }', ":8: 'layer'.*cannot be mixed"),
    "missing bottom": (
        SMALL.replace('bottom: "pool1"', 'bottom: "pol1"'),
        ":5: layer 'conv2': no layer makes.*'pool1'",
    ),
    "cycle": (SMALL.replace('bottom: "pool1"', 'bottom: "pool2"'), ":5: .*line 6: the net has a cycle"),
    "large window": (
        SMALL.replace("kernel_size: 3 pad: 1", "kernel_size: 33", 1),
        ":2: .*33x33 window is larger than its 30x30",
    ),
    "name twice": (SMALL.replace('name: "conv2"', 'name: "conv1"'), ":5: .*line 2 has the same name"),
    "top twice": (SMALL + layer("again", "ReLU", "fc", top="pool1"), ":8: .*already made"),
    "cut off": (SMALL[:-12], ":7: the file ends"),
    "curly quotes": (SMALL.replace('"fc"', "“fc”"), ":7: put text between two plain"),
    "decimal comma": (
        SMALL + layer("d", "Dropout", "fc", "dropout_param { dropout_ratio: 0,5 }"),
        ":8: expected",
    ),
    "negative": (SMALL.replace("pad: 1", "pad: -1", 1), ":2: pad cannot be -1"),
    "zero stride": (SMALL.replace("stride: 2", "stride: 0", 1), ":4: .*stride is 0"),
    "est on a stock type": (SMALL.replace("pad: 1", "est: 2", 1), ":2: .*EConv"),
    "endless strides": (
        data(1, 1, 9, 9, name="n0") + "".join(pool(f"n{i + 1}", f"n{i}") for i in range(40)),
        ":32: .*limit",
    ),
    "solver": ('net: "a.prototxt" base_lr: 0.1', "It is a solver"),
    "empty": ("", "empty"),
    "LFS pointer": ("version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n", "git lfs pull"),
    "web page": ("<!DOCTYPE html><html>", "raw file"),
    "nesting": ("layer {" * 100_000, "nested past the limit"),
    "layers": ("layer { }\n" * 100_001, "limit of 50,000"),
    "size": ("#" * (prototxt.MAX_BYTES + 1), "limit of 16 MB"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_with_its_line(here, fault):
    with pytest.raises(ecaffe.EcaffeError, match=f"net.prototxt.*{FAULTS[fault][1]}"):
        ecaffe.densify(save(FAULTS[fault][0]), "dense.prototxt", output_stride=1)
    assert not (here / "dense.prototxt").exists()


def test_a_solver_whose_net_path_has_a_zero_byte_is_refused(cli, here, shapes_data):
    solver = save(r'net: "nets\0ld.prototxt"', "solver.prototxt")
    code, printed = cli("train", "segment", "--solver", solver, "--weights", "w", "--data", shapes_data, "--out", "run")
    assert code == 2 and "zero byte" in printed


def test_a_mistyped_layer_gets_the_near_name(cli, here):
    code, printed = cli("densify", save(SMALL), "--from", "Pool_1", "-o", "dense.prototxt")
    assert code == 2 and "Did you mean 'pool1'" in printed


@pytest.mark.slow
def test_ten_thousand_layers_convert(here):
    text = data(1, 4, 9, 9, name="n0") + pool("n1", "n0")
    text += "".join(conv(f"n{i + 1}", f"n{i}", "kernel_size: 3 pad: 1") for i in range(1, 10_000))
    assert ecaffe.densify(save(text), "dense.prototxt", output_stride=1).outputs == {"n10000": [1, 4, 9, 9]}


@given(st.text(min_size=1), st.floats(width=32, allow_nan=False), st.lists(st.integers(0, 2**32 - 1), max_size=3))
def test_what_is_written_is_read_back_alike_by_us_and_by_protobuf(name, number, sizes):
    proto = make_layer(name, "X", [name], loss_weight=[number], phase="TEST", convolution_param={"pad": sizes})
    text = prototxt.NetFile([prototxt.Layer(proto)]).text()
    assert prototxt.parse(text).layers[0].proto == proto == text_format.Parse(text, NetParameter()).layer[0]


@given(st.sampled_from([SMALL, INPUT_DIM + V0, INPUT_DIM + V1]), st.data())
def test_a_damaged_file_converts_or_gets_our_error(text, draw):
    words = text.split(" ")
    for _ in range(draw.draw(st.integers(1, 3))):
        replacement = st.sampled_from([*words, "", "0", "-1", "99999999999", "{", "}", '"']) | st.text(max_size=3)
        words[draw.draw(st.integers(0, len(words) - 1))] = draw.draw(replacement)
    with contextlib.suppress(ecaffe.EcaffeError):
        dense = densify(prototxt.parse(" ".join(words)), Densification(output_stride=1))[0]
        assert len(graph.variants(prototxt.parse(dense.text()))) == len(graph.variants(dense))

import cv2
import numpy as np
import pytest
from caffe.proto import caffe_pb2

import ecaffe
from basics import assert_close, save
from ecaffe.caffe.runtime import caffemodel
from nets import SMALL, noise, run, seed


@pytest.mark.parametrize("options", ["", "transpose: true"])
def test_dpoa_without_training_returns_the_original_weights_bit_for_bit(here, options):
    net = save(SMALL.replace("num_output: 5", f"num_output: 5 {options}"))
    ecaffe.densify(net, "dense.prototxt", output_stride=1, weights=seed(net), weights_out="dense.caffemodel")
    run("dense.prototxt", "dense.caffemodel").save("through-caffe.caffemodel")
    ecaffe.dpoa(net, "through-caffe.caffemodel", "dpoa.caffemodel")
    assert (here / "dpoa.caffemodel").read_bytes() == (here / "net.caffemodel").read_bytes()


def test_opencv_reads_a_dpoa_file_and_gives_our_output(here):
    if not hasattr(cv2.dnn, "readNetFromCaffe"):
        pytest.skip("OpenCV 5 has no Caffe reader")
    net = save(SMALL)
    ecaffe.densify(net, "dense.prototxt", output_stride=1, weights=seed(net), weights_out="dense.caffemodel")
    ecaffe.dpoa(net, "dense.caffemodel", "dpoa.caffemodel")
    theirs = cv2.dnn.readNetFromCaffe(net, "dpoa.caffemodel")
    theirs.setInput(image := noise(1, 3, 30, 30))
    assert_close(theirs.forward(), run("dense.prototxt", "dense.caffemodel", data=image).blobs["fc"].data[..., 0, 0])


@pytest.mark.parametrize("generation", ["V0", "V1", "double"])
def test_older_files_give_the_same_weights(here, generation):
    old = caffe_pb2.NetParameter()
    for name, arrays in caffemodel.read(seed(save(SMALL))).layers.items():
        layer = old.layer.add() if generation == "double" else old.layers.add()
        layer = layer.layer if generation == "V0" else layer
        layer.name = name
        for array in arrays:
            if generation == "double":
                layer.blobs.add(shape={"dim": array.shape}, double_data=array.ravel())
            else:
                sizes = dict(zip(("num", "channels", "height", "width"), (1,) * (4 - array.ndim) + array.shape))
                layer.blobs.add(**sizes, data=array.ravel())
    (here / "old").write_bytes(old.SerializeToString())
    ecaffe.dpoa("net.prototxt", "old", "new")
    assert (here / "new").read_bytes() == (here / "net.caffemodel").read_bytes()


def test_every_layer_that_does_not_fit_is_listed_unless_it_is_new(cli, here):
    layers = caffemodel.read(seed(save(SMALL))).layers
    caffemodel.write("w", [("conv_1", layers["conv1"]), ("conv2", layers["conv2"]), ("fc", [np.ones((7, 256), "f")])])
    command = ("densify", "net.prototxt", "--from", "pool1", "-o", "dense.prototxt", "--weights", "w")
    code, printed = cli(*command)
    assert code == 2 and not (here / "dense.prototxt").exists()
    assert (
        "'conv1' has no weights. Did you mean 'conv_1'?" in printed
        and "'fc' needs 5x256 and 5, but the file has 7x256" in printed
    )
    assert cli(*command, "--new", "conv1,fc")[0] == 0
    assert cli("verify", "net.prototxt", "dense.prototxt", "--weights", "w", "--new", "conv1,fc")[0] == 0


@pytest.mark.parametrize(
    "damage, cause",
    [
        (lambda data: data[:-9], "cut off"),
        (lambda data: data + data, "'conv1' is used twice"),
        (lambda data: b"", "empty"),
        (lambda data: SMALL.encode(), "swapped"),
        (lambda data: b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (lambda data: caffe_pb2.SolverState(iter=3).SerializeToString(), "no weights"),
    ],
)
def test_a_bad_caffemodel_is_named_with_its_cause(cli, here, damage, cause):
    (here / "bad").write_bytes(damage((here / seed(save(SMALL))).read_bytes()))
    code, printed = cli("dpoa", "net.prototxt", "--weights", "bad", "-o", "out")
    assert code == 2 and printed.startswith("error: bad") and cause in printed


def test_weights_in_place_of_the_net_are_called_swapped(cli, here):
    code, printed = cli("inspect", seed(save(SMALL)))
    assert code == 2 and "swapped" in printed

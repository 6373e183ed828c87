"""Nets as others published them. The sizes come from an independent PyTorch model of the rules."""

import shlex

import pytest

import ecaffe
from marks import slow_if

# folder/file, options, size to verify at, dense output. VGG-based FCNs verify on small images, to be quick.
NETS = [
    ("lenet", "--output-stride 1", "40x33", (4, 4)),
    ("mtcnn-det1", "--output-stride 1", None, (2, 2)),
    ("mtcnn-det2", "--output-stride 1", None, (3, 3)),
    ("mtcnn-det3", "--output-stride 1", "61x70", (7, 7)),
    ("hyperlpr-char", "--output-stride 1", None, None),
    ("deep-landmark", "--output-stride 1", "60x50", None),
    ("places365-alexnet", "--output-stride 4", None, (8, 8)),
    ("places365-alexnet/train", "--output-stride 4", None, None),
    ("rcnn-v0", "--output-stride 4", None, (8, 8)),
    ("rcnn-v0/train", "--output-stride 4", None, None),
    ("places365-vgg16", "--output-stride 8", None, (4, 4)),
    ("places365-vgg16", "--from pool4 --padding same --size 256x256", None, (31, 31)),
    ("vgg-face", "--from pool4 --padding same", None, (27, 27)),
    ("crlf-vgg16-age", "--from pool4", None, None),
    ("places365-googlenet", "--output-stride 8", None, (1, 1)),
    ("inception-v3", "--output-stride 8", None, (1, 1)),
    ("resnet50", "--output-stride 8", None, (4, 4)),
    ("squeezenet-1.1", "--output-stride 8", "260x301", (1, 1)),
    ("squeezenet-1.1/train", "--output-stride 8", None, None),
    ("mobilenet-v1", "--output-stride 8", None, (4, 4)),
    ("bom-mobilenet-v2", "--output-stride 8", None, (4, 4)),
    ("dilation8", "--from pool3 --size 396x396", None, None),
    ("voc-fcn8s", "--from pool3 --size 500x500", "40x53", (500, 500)),
    ("voc-fcn32s/val", "--from pool3 --size 500x500", "40x53", None),
    ("voc-fcn16s/train", "--from pool3 --size 500x500", "40x53", None),
    ("fcn8s-2015", "--from pool3", "40x53", (500, 500)),
    ("voc-fcn-alexnet/val", "--output-stride 8 --size 500x500", None, None),
    ("siftflow-fcn16s/val", "--from pool3 --size 256x256", "40x53", None),
    ("nyud-fcn32s-color-hha/val", "--output-stride 4 --size 256x256", "40x53", None),
]
SLOW = {"nyud-fcn32s-color-hha/val", "siftflow-fcn16s/val", "voc-fcn32s/val", "vgg-face"}  # more of VGG's kind


def check(cli, net, options, size=None, output=None, weights=()):
    code, printed = cli("densify", net, *shlex.split(options), *weights, "-o", "dense.prototxt")
    assert code == 0, printed
    if output:
        assert tuple(ecaffe.inspect("dense.prototxt").layers[-1].shape[2:]) == output
    code, printed = cli("verify", net, "dense.prototxt", *weights, *(["--size", size] if size else []))
    assert code == 0, printed
    assert "one value everywhere" not in printed


@pytest.mark.parametrize("name, options, size, output", slow_if(lambda name, *_: name in SLOW, NETS))
def test_a_public_net_verifies(cli, here, test_data, name, options, size, output):
    net = test_data / "nets" / f"{name if '/' in name else f'{name}/deploy'}.prototxt"
    weights = net.with_name("weights.caffemodel")
    check(cli, net, options, size, output, ["--weights", weights] * weights.exists())


@pytest.mark.parametrize("name", ["bvlc_alexnet", "bvlc_reference_caffenet", "bvlc_googlenet"])
@pytest.mark.parametrize("file", ["deploy", "train_val"])
def test_caffes_own_models_verify(cli, here, build_folder, name, file):
    check(cli, build_folder / "caffe-source/models" / name / f"{file}.prototxt", "--output-stride 8")


@pytest.mark.parametrize(
    "name, options, layer",
    [
        ("faster-rcnn-zf", "--output-stride 8", "rpn_cls_score_reshape"),
    ],
)
def test_a_net_that_cannot_be_dense_is_refused_at_its_first_such_layer(cli, here, test_data, name, options, layer):
    net = test_data / "nets" / name / "deploy.prototxt"
    code, printed = cli("densify", net, *options.split(), "-o", "dense.prototxt")
    line = int(printed.split("deploy.prototxt:")[1].split(":")[0])
    assert code == 2 and f"cannot make '{layer}' dense" in printed
    assert layer in "".join(net.read_text().splitlines()[line - 1 : line + 4])
    assert not (here / "dense.prototxt").exists()


def test_a_spare_layer_in_the_weights_is_a_note(here, test_data):
    folder = test_data / "nets/mtcnn-det2"
    written = ecaffe.densify(folder / "deploy.prototxt", "d", output_stride=1, weights=folder / "weights.caffemodel")
    assert "does not use" in written.notes[0]


def test_crops_without_offsets_get_those_of_the_later_published_net(here, test_data):
    notes = ecaffe.inspect(test_data / "nets/fcn8s-2015/deploy.prototxt").notes
    assert [note.split("using ")[1].split(",")[0] for note in notes] == ["5x5", "9x9", "31x31"]

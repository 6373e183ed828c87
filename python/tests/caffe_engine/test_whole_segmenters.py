"""Whole segmenters, from an ONNX file to masks."""

import json
import pickle

import numpy as np
import onnxruntime
import pytest
import skimage.data
import torch
from PIL import Image

import ecaffe
from basics import assert_close, save
from ecaffe import background, images
from ecaffe.tasks.segment.overlapping import blended_tiles
from nets import SMALL, noise, seed
from onnx_nets import FREE, exported, model, node, segmenter
from torch_nets import Calling

CAT = skimage.data.chelsea()


def predicted(model, image, **options):
    result = ecaffe.predict("segment", model, [image], probabilities=True, **options)
    return result.rows[0]["labels"], result.rows[0]["probabilities"], " ".join(result.notes)


@pytest.mark.parametrize(
    "classes, ending",
    [
        (1, lambda x: x),
        (1, torch.sigmoid),
        (1, lambda x: torch.nn.functional.interpolate(x.sigmoid(), scale_factor=1.0, mode="bilinear")),
        (3, lambda x: x.softmax(1)),
        (3, lambda x: x.log_softmax(1)),
        (3, lambda x: x.argmax(1)),
        (3, lambda x: x.softmax(1).argmax(1, keepdim=True)),
    ],
)
def test_every_usual_ending_gives_the_masks_and_probabilities_of_its_scores(here, classes, ending):
    torch.manual_seed(0)
    scorer, image = torch.nn.Conv2d(3, classes, 3, padding=1), CAT[60:124, 120:200]
    scores = scorer(torch.tensor(images.IMAGENET_RGB(image)))[0].detach()
    wanted = torch.cat([1 - scores.sigmoid(), scores.sigmoid()]) if classes == 1 else scores.softmax(0)
    labels, probabilities, _ = predicted(exported(Calling(lambda x, m: ending(m(x)), scorer), **FREE), image)
    assert_close(probabilities, wanted)
    assert (labels == wanted.argmax(0).numpy()).mean() > 0.999 and len(np.unique(labels)) > 1


def test_an_onnx_file_is_scored_and_its_probabilities_are_written(cli, here, shapes_data):
    torch.manual_seed(0)
    exported(torch.nn.Conv2d(3, 4, 1), **FREE)
    assert ecaffe.evaluate("segment", "m.onnx", shapes_data).pictures == 8
    images.write("cat.png", CAT)
    assert cli("predict", "segment", "--model", "m.onnx", "cat.png", "--probabilities", "-o", "out")[0] == 0
    assert (np.load("out/cat.probabilities.npy").argmax(0) == np.array(Image.open("out/cat.png"))).mean() > 0.999


@pytest.mark.parametrize("kind", ["Unet", "FPN"])
def test_a_segmenter_imports_at_every_size_goes_dense_at_every_stride_and_exports(here, kind):
    written = ecaffe.import_model(exported(segmenter(kind), **FREE), "net", size=(64, 96))
    session, ours = onnxruntime.InferenceSession("m.onnx"), ecaffe.load(written.net, written.weights)
    for size in ((64, 96), (128, 64), (160, 192)):
        x = noise(1, 3, *size)
        assert_close(ours.run(x)["y"], session.run(None, {"x": x})[0])
    for stride in (16, 8, 4, 2, 1):
        dense = ecaffe.densify(
            written.net, "dense.prototxt", output_stride=stride, weights=written.weights, weights_out="dense.caffemodel"
        )
        report = ecaffe.verify(written.net, dense.net, weights=written.weights)
        assert report.ok and report.summary().startswith("the OUTPUT differs"), (stride, report.summary())
        assert dense.outputs["y"] == [1, 3, 64, 96]
    assert "gives our outputs" in ecaffe.export(dense.net, dense.weights, "dense.onnx").notes[-1]


@pytest.mark.parametrize("stride", [None, 8])
def test_a_u_nets_tiles_are_exact(here, stride):
    path, image = exported(segmenter("Unet"), **FREE), images.resized(CAT, (96, 1024))
    whole, tiled = (predicted(path, image, output_stride=stride, tile=tile) for tile in (None, 200))
    assert_close(tiled[1], whole[1])
    assert "approximate" not in tiled[2]


def test_tiles_of_a_net_that_sees_the_whole_image_are_said_to_be_approximate(here):
    path, image = exported(segmenter("FPN"), **FREE), images.resized(CAT, (256, 384))
    whole, tiled = (predicted(path, image, tile=tile) for tile in (None, 200))
    assert "approximate" in tiled[2] and 0 < np.abs(tiled[1] - whole[1]).mean() < 0.1


@pytest.mark.parametrize("size, tile", [((50, 70), 16), ((33, 100), 32), ((9, 9), 1), ((64, 65), 64)])
def test_the_blended_tiles_weights_add_up_to_one_at_every_pixel(size, tile):
    image, got = noise(*size, 3), np.full((3, *size), np.nan)
    for place, scores in blended_tiles(lambda part: part.transpose(2, 0, 1), image, tile):
        assert np.isnan(got[:, place[0], place[1]]).all()
        got[:, place[0], place[1]] = scores
    assert_close(got, image.transpose(2, 0, 1))


@pytest.fixture
def predictor(here):
    net = save(SMALL.split('layer { name: "fc"')[0])
    return ecaffe.load(net, seed(net))


def test_threads_share_a_predictor(predictor):
    batches = [noise(1, 3, 40 + index, 90 - index, seed=index) for index in range(40)]
    wanted = [predictor.run(x)["pool2"] for x in batches]
    with background.workers(4) as pool:
        assert all((got["pool2"] == values).all() for got, values in zip(pool.map(predictor.run, batches), wanted))


def test_a_predictor_is_pickled_with_its_weights_and_takes_a_pil_image(here, predictor):
    stored = pickle.dumps(predictor)
    for path in here.glob("net.*"):
        path.unlink()
    assert (pickle.loads(stored)(Image.fromarray(CAT))["pool2"] == predictor(CAT)["pool2"]).all()


def test_a_predictor_works_again_after_a_image_that_it_cannot_take(predictor):
    wanted = predictor(CAT)["pool2"]
    with pytest.raises(ecaffe.EcaffeError, match="smaller image"):
        predictor.run(np.broadcast_to(np.float32(0), (1, 3, 200_000, 200_000)))
    assert (predictor(CAT)["pool2"] == wanted).all()


STRIPES = np.uint8([[250, 0, 0], [0, 250, 0], [0, 0, 250]]).repeat(4, 0)[None].repeat(8, 0)
IN_ORDER = np.arange(12) // 4
EYE = np.eye(3)[..., None, None]


@pytest.mark.parametrize("outputs", ["out aux", "aux out", "label out", "out label", "best out"])
def test_the_mask_is_made_from_the_main_output(here, outputs):
    nodes = [node("Conv", "x right", "out"), node("Conv", "x wrong", "aux"), node("GlobalAveragePool", "aux", "mean")]
    nodes += [
        node("Flatten", "mean", "label"),
        node("ArgMax", "out", "index", axis=1),
        node("Cast", "index", "best", to=6),
    ]
    path = model(nodes, (1, 3, 8, 12), outputs=outputs, right=EYE, wrong=EYE[::-1])
    assert (predicted(path, STRIPES)[0] == IN_ORDER).all()


def test_a_pixel_for_which_every_sigmoid_says_no_has_a_label_of_its_own(here):
    path = model([node("Conv", "x w", "s"), node("Sigmoid", "s", "y")], (1, 3, 8, 12), w=5 * EYE[:2])
    labels, probabilities, _ = predicted(path, STRIPES)
    assert (labels == IN_ORDER).all() and (probabilities.argmax(0) == labels).all()


@pytest.mark.parametrize(
    "first, constants, beside, scale",
    [
        ([node("Sub", "x m", "a"), node("Div", "a s", "p")], {"m": 0.5, "s": 0.5}, None, lambda x: x / 127.5 - 1),
        ([node("Sub", "x m", "a"), node("Div", "a s", "p")], {"m": 110.0, "s": 60.0}, None, lambda x: (x - 110) / 60),
        ([node("Div", "x s", "p")], {"s": 255.0}, None, lambda x: x / 255),
        ([node("Identity", "x", "p")], {}, {"image_mean": 0.5, "image_std": 0.25}, lambda x: x / 63.75 - 2),
        ([node("Sqrt", "x", "p")], {}, {"do_normalize": False}, lambda x: np.sqrt(x / 255)),
    ],
)
def test_images_are_prepared_as_the_graph_or_the_config_beside_it_says(here, first, constants, beside, scale):
    path = model([*first, node("Conv", "p w", "y")], (1, 3, 8, 12), w=EYE, **constants)
    if beside:
        save(json.dumps(beside), "preprocessor_config.json")
    save(json.dumps({"id2label": {"0": "red", "1": "green", "2": "blue"}}), "config.json")
    wanted = torch.tensor(scale(STRIPES.astype(float))).permute(2, 0, 1).softmax(0)
    assert_close(predicted(path, STRIPES)[1], wanted.float())
    assert ecaffe.load(path).classes == ["red", "green", "blue"]


def test_blended_tiles_start_on_the_nets_stride():
    image = np.zeros((40, 1000, 3), np.uint8)
    tiles = blended_tiles(lambda part: np.indices(part.shape[:2], np.float32)[1:] % 14, image, 224, stride=14)
    assert_close(np.concatenate([scores[0, 0] for _, scores in tiles]), np.arange(1000) % 14)

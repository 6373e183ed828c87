import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
from PIL import Image

import ecaffe
from basics import assert_close, save
from ecaffe import files
from ecaffe.caffe.runtime import caffemodel
from ecaffe.geometry import Placement, place_on_image
from ecaffe.paper.localization import scda as localization
from ecaffe.paper.localization.cub import open_boxes
from nets import conv, data, noise, pool


@pytest.fixture
def brightness(here):
    """A net whose map is the image's brightness, every 4 pixels."""
    net = data(1, 3, 64, 64) + conv("sum", "data", "kernel_size: 1 bias_term: false", outputs=1)
    for name, bottom in (("a", "sum"), ("b", "a")):
        net += pool(name, bottom, "pool: AVE kernel_size: 2 stride: 2")
    caffemodel.write("w.caffemodel", [("sum", [np.ones((1, 3, 1, 1), np.float32)])])
    return {"backbone": save(net), "weights": "w.caffemodel", "output_stride": 1}


def test_the_box_is_the_largest_bright_patch(brightness):
    image = np.zeros((120, 200, 3), np.uint8)
    image[30:90, 20:100] = image[10:40, 150:190] = 255
    for component, wanted in (("largest", (20, 30, 80, 60)), ("all", (20, 10, 170, 80))):
        row = ecaffe.localize(image, component=component, **brightness).rows[0]
        assert localization.iou([row[key] for key in ("x", "y", "width", "height")], wanted) > 0.85
    assert list(ecaffe.localize(0 * image, **brightness).rows[0].values()) == ["0", 0, 0, 200, 120]


def test_cells_that_touch_at_a_corner_are_one_component():
    evidence = np.diag([1.0, 1, 1, 0, 0, 0])
    evidence[5, :2] = 1
    assert localization.box_of(localization.object_mask(evidence, [Placement(0, 1)] * 2, (6, 6), largest=True)) == (
        0,
        0,
        3,
        3,
    )


def test_a_map_is_placed_as_scipy_interpolates_it():
    rng = np.random.default_rng(0)
    for index in range(30):
        feature_map = noise(2, *rng.integers(1, 9, 2), seed=index)
        size = tuple(rng.integers(1, 60, 2))
        placements = [Placement(rng.uniform(-8, 20), rng.uniform(0.5, 12)) for _ in size]
        lines = [(np.arange(length) - x.first) / x.step for x, length in zip(placements, size)]
        grid = np.meshgrid(*lines, indexing="ij")
        expected = [scipy.ndimage.map_coordinates(plane, grid, order=1, mode="nearest") for plane in feature_map]
        assert_close(place_on_image(feature_map, placements, size), expected)


def test_a_placement_follows_its_image_through_a_resize():
    feature_map = noise(7, 5)
    placements = [Placement(15.5, 32).resized(224, 300), Placement(15.5, 32).resized(160, 190)]
    stretched = Image.fromarray(feature_map).resize((190, 300), Image.Resampling.BILINEAR)
    assert_close(place_on_image(feature_map, placements, (300, 190)), stretched)


@pytest.mark.parametrize("window", ["kernel_size: 2", "kernel_size: 3", "kernel_size: 3 pad: 1"])
@pytest.mark.parametrize("size", [None, (160, 224)])
def test_a_dense_box_is_centred_on_its_object(here, window, size):
    net = data(1, 3, 224, 224) + conv("p0", "data", "kernel_size: 1 bias_term: false", outputs=1)
    for index in range(4):
        net += pool(f"p{index + 1}", f"p{index}", f"pool: MAX stride: 2 {window}")
    caffemodel.write("w.caffemodel", [("p0", [np.ones((1, 3, 1, 1), np.float32)])])
    rng = np.random.default_rng(0)
    for _ in range(4):
        image = np.zeros((240, 300, 3), np.uint8)
        top, left = rng.integers(50, 100, 2)
        image[top : top + 80, left : left + 110] = 255
        row = ecaffe.localize(image, backbone=save(net), weights="w.caffemodel", output_stride=1, size=size).rows[0]
        assert row["x"] + row["width"] / 2 == pytest.approx(left + 55, abs=1.5)
        assert row["y"] + row["height"] / 2 == pytest.approx(top + 40, abs=1.5)


def test_iou_equals_a_count_of_pixels():
    for boxes in np.random.default_rng(0).integers(1, 20, (50, 2, 4)):
        masks = np.zeros((2, 40, 40), bool)
        for mask, (x, y, width, height) in zip(masks, boxes):
            mask[y : y + height, x : x + width] = True
        assert localization.iou(*boxes) == pytest.approx(masks.all(0).sum() / masks.any(0).sum())


def test_a_data_set_scores_both_nets_and_images_get_boxes_and_overlays(cli, brightness, labelled):
    result = ecaffe.localize(out="report", dataset=labelled / "birds", **brightness)
    assert (result.nets["dense"].score, result.nets["dense"].pictures) == (100, 9) and Path(
        "report/figure.png"
    ).exists()
    code, printed = cli(
        "localize", labelled / "birds/images", "--backbone", "net.prototxt", "--weights", "w.caffemodel", "-o", "out"
    )
    assert (
        code == 0
        and printed.startswith("file,x,y,width,height")
        and len(json.loads(Path("out/boxes.json").read_text())) == 36
    )
    assert Image.open("out/red/0.overlay.jpg").size == (96, 72)


@pytest.mark.parametrize(
    "mark, decimal, encoding", [("\t", ",", "utf-16"), (",", ".", "utf-8-sig"), (";", ",", "cp1252")]
)
def test_the_lists_read_alike_however_they_are_saved(here, labelled, mark, decimal, encoding):
    wanted = open_boxes(shutil.copytree(labelled / "birds", "birds"), files.quietly)
    for path in Path("birds").glob("*.txt"):
        text = path.read_text().replace(" ", mark).replace(".0", f"{decimal}0").replace("/", "\\").replace("\n", "\r\n")
        path.write_bytes(f"CUB\r\n{text}\r\n".encode(encoding))
    assert open_boxes("birds", files.quietly) == wanted
    files.write("birds/bounding_boxes.txt", "1 2 3 4 5\n")
    with pytest.raises(ecaffe.EcaffeError, match="bounding_boxes.txt: the id 2"):
        open_boxes("birds", files.quietly)

"""Images of any depth, any number of bands and any number of pages."""

from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image

import ecaffe
from ecaffe import images
from ecaffe.datasets import shapes
from ecaffe.datasets.segmentation import open_segmentations
from ecaffe.images import decoding

DRAWN = [shapes.draw(np.random.default_rng(seed), 64) for seed in range(4)]
FULL = np.stack([image for image, _ in DRAWN])
FULL[0, 0, :2] = [[0] * 3, [255] * 3]  # so that scaling by the range gives the 8-bit image back
FULL[3] //= 2  # the val image is darker, and must stay so
SPLITS = ["train"] * 3 + ["val"]


def make_set(write, suffix="tif"):
    for index, split in enumerate(SPLITS):
        Path(f"set/images/{split}").mkdir(parents=True, exist_ok=True)
        write(f"set/images/{split}/{index}.{suffix}", FULL[index])
        images.write(f"set/masks/{split}/{index}.png", DRAWN[index][1])
    return "set"


def rgb(convert, **options):
    return lambda path, x: tifffile.imwrite(path, convert(x), photometric="rgb", **options)


@pytest.mark.parametrize(
    "write, suffix",
    [
        (rgb(lambda x: x.astype(np.uint16) << 4), "tif"),
        (rgb(lambda x: x.astype(np.int16) * 9 - 1000), "tif"),
        (rgb(lambda x: x.astype(np.float32) / 255), "tif"),
        (rgb(lambda x: x.astype(np.float64) - 100, byteorder=">"), "tif"),
        (rgb(lambda x: x.transpose(2, 0, 1).astype(np.uint16), planarconfig="separate"), "tif"),
        (rgb(lambda x: np.dstack([x, np.full(x.shape[:2], 255, np.uint8)])), "tif"),
        (lambda path, x: cv2.imwrite(path, x[..., ::-1].astype(np.uint16) * 3), "tif"),  # LZW
        (lambda path, x: cv2.imwrite(path, x[..., ::-1].astype(np.uint16) * 3), "png"),
    ],
)
def test_any_depth_is_scaled_by_the_training_sets_range_and_never_by_a_images_own(here, write, suffix):
    data = open_segmentations(make_set(write, suffix))
    for item, wanted in zip(data.train + data.val, FULL):
        assert np.abs(data.load(item)[0] - wanted.astype(float)).max() < 1e-2


def test_missing_values_do_not_spoil_the_range(here):
    def write(path, x):
        values = x[..., 0].astype(np.float32)
        values[5, 5:7] = np.nan, -9999
        tifffile.imwrite(path, values, extratags=[(42113, "s", 0, "-9999")])

    data = open_segmentations(make_set(write))
    assert (data.pixel_scale.low, data.pixel_scale.high) == ((0,), (255,)) and not data.load(data.val[0])[0][
        5, 5:7
    ].any()


def records_of(net):
    from ecaffe.caffe.graph import prototxt

    return prototxt.read(net)


def first_filters(weights):
    from ecaffe.caffe.runtime import caffemodel

    return caffemodel.read(weights).layers["conv1"][0]


def six_bands(path, x, **options):
    tifffile.imwrite(path, np.dstack([x, 255 - x]).astype(np.uint16) * 40, **options)


@pytest.fixture
def train(here, tiny_backbone):
    return lambda out="run", **options: ecaffe.train(
        "segment", "set", out, backbone=tiny_backbone, steps=2, crop=64, **options
    )


@pytest.mark.parametrize("options", [{}, {"photometric": "minisblack", "planarconfig": "contig"}])
def test_every_band_is_used_and_the_run_reads_later_images_as_it_read_those(train, tiny_backbone, options):
    make_set(lambda path, x: six_bands(path, x, **options))
    assert "is widened from 3" in train().notes[0]
    start, original = (first_filters(path) for path in ("run/start.caffemodel", tiny_backbone / "weights.caffemodel"))
    assert start.shape[1] == 6 and np.allclose(start.sum(1), original.sum(1), atol=1e-6)
    pixel_scale = images.PixelScale.of(records_of("run/deploy.prototxt"))
    assert pixel_scale == open_segmentations("set").pixel_scale and pixel_scale.high[0] == 255 * 40
    val = "set/images/val/3.tif"
    by_file, by_array = (
        ecaffe.forward("run/deploy.prototxt", "run/weights.caffemodel", x)["score"] for x in (val, tifffile.imread(val))
    )
    assert np.ptp(by_file) and (by_file == by_array).all()
    assert ecaffe.evaluate("segment", "run", "set").pictures == 1
    assert Path(ecaffe.predict("segment", "run", val, "out").rows[0]["overlay"]).exists()
    ecaffe.export("run/deploy.prototxt", "run/weights.caffemodel", "m.onnx")
    images.write("photo.png", FULL[0])
    with pytest.raises(ecaffe.EcaffeError, match="photo.png: it has 3 bands, and the net takes 6"):
        ecaffe.predict("segment", "run", "photo.png")


def test_bands_are_chosen_in_any_order_and_kept_with_the_run(train):
    make_set(six_bands)
    train(bands="3,2,1")
    pixel_scale = images.PixelScale.of(records_of("run/deploy.prototxt"))
    assert np.allclose(images.read("set/images/val/3.tif", pixel_scale=pixel_scale), FULL[3, ..., ::-1], atol=1e-2)
    with pytest.raises(ecaffe.EcaffeError, match="bands or their range changed"):
        train(bands="1,2,3")
    with pytest.raises(ecaffe.EcaffeError, match="has 6 bands, and band 7"):
        train("other", bands="7")


def test_a_float_image_is_not_taken_for_a_black_one(train):
    make_set(rgb(lambda x: x))
    train()
    tifffile.imwrite("set/images/val/3.tif", FULL[3].astype(np.float32) / 255, photometric="rgb")
    with pytest.raises(ecaffe.EcaffeError, match="float32, and the net was trained on uint8"):
        ecaffe.predict("segment", "run", "set/images/val")
    with pytest.raises(ecaffe.EcaffeError, match="several kinds.*3.tif"):
        train("other")


@pytest.mark.parametrize("by_pillow", [False, True])
def test_every_page_of_a_stack_is_a_image(train, by_pillow):
    for folder, pages in (("images", FULL[..., 0]), ("masks", np.stack([labels for _, labels in DRAWN]))):
        Path("set", folder).mkdir(parents=True)
        first, *rest = map(Image.fromarray, pages)
        if by_pillow:
            first.save(f"set/{folder}/stack.tif", save_all=True, append_images=rest, compression="tiff_lzw")
        else:
            tifffile.imwrite(f"set/{folder}/stack.tif", pages, photometric="minisblack")
    data = open_segmentations("set")
    assert len(data.train) == 3 and len(data.val) == 1
    for page, mask in data.train + data.val:
        image, labels = data.load((page, mask))
        assert (image[..., 1] == FULL[page.index, ..., 0]).all() and (labels == DRAWN[page.index][1]).all()
    train()
    assert [Path(row["mask"]).name for row in ecaffe.predict("segment", "run", "set/images", "out").rows][::3] == [
        "stack-1.png",
        "stack-4.png",
    ]
    with pytest.warns(UserWarning, match="only the first of its 4 pages"):
        assert (images.given("set/images/stack.tif", data.pixel_scale)[..., 1] == FULL[0, ..., 0]).all()


def test_a_image_past_the_limit_is_refused_from_its_header(here):
    tifffile.imwrite("huge.tif", shape=(30000, 30000), dtype=np.float32)
    with pytest.raises(ecaffe.EcaffeError, match="30000x30000, past the limit"):
        decoding.samples("huge.tif")

"""Which mask is an image's, and what its values mean."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import data_sets
import ecaffe
from data_sets import Described
from ecaffe.datasets.labelled_pixels import VOID
from ecaffe.datasets.layouts.layout import Choices
from ecaffe.datasets.segmentation import open_segmentations

D = Described(Path("set"))
LABELS = D.labels(0)


def write(images, masks, numbers=range(5), d=D, mask=None):
    for number in numbers:
        d.image(images.format(number), number)
        d.put(masks.format(number), mask(number) if mask else d.labels(number))


def assert_paired(data, counts, d=D):
    """By the pixels, which tell each image's number."""
    assert (len(data.train), len(data.val)) == counts
    for image, labels in map(data.load, data.train + data.val):
        draws = (np.random.default_rng(n).integers(0, 256, image.shape, np.uint8) for n in range(30))
        number = next(n for n, drawn in enumerate(draws) if (drawn == image).all())
        assert (labels == d.labels(number)).all()


@settings(max_examples=40)
@given(
    st.sampled_from(["{}", "image_{}", "IMG{:04}", "{}_sat", "case 7-{}_0000", "frame.{}.left"]),
    st.sampled_from(["{}", "mask_{}", "{}_gt", "seg{}-manual1", "GT {}"]),
    st.sampled_from(["images/{s}|masks/{s}", "{s}_images|{s}_labels", "{s}|{s}annot", "{s}/A/img|{s}/A/gt_png"]),
)
def test_masks_find_their_images_whatever_both_names_begin_and_end_with(image, mask, folders):
    mask = mask.replace("{}", "{:04}") if "04" in image else mask
    with tempfile.TemporaryDirectory() as root:
        d = Described(Path(root))
        for split, numbers in (("train", (1, 2, 11, 12)), ("val", (21,))):
            first, second = folders.format(s=split).split("|")
            write(f"{first}/{image}.png", f"{second}/{mask}.png", numbers, d)
        assert_paired(open_segmentations(root), (4, 1), d)


def test_every_region_of_a_split_is_read(here):
    for start, place in enumerate(["Train/Rural", "Train/Urban", "Val/Rural", "Val/Urban"]):
        write(f"{place}/images_png/{{}}.png", f"{place}/masks_png/{{}}.png", range(3 * start, 3 * start + 3))
    assert_paired(open_segmentations("set"), (6, 6))


def test_nnunet_has_its_own_names_and_its_ignored_label(here):
    write("imagesTr/case_{:03}_0000.png", "labelsTr/case_{:03}.png")
    D.put("dataset.json", {"labels": {"background": 0, "roof": 1, "ignore": 2}})
    data = open_segmentations("set")
    assert (data.classes, data.void) == (["background", "roof"], 2)


def test_mvtecs_good_images_have_no_defect(here):
    write("test/crack/{}.png", "ground_truth/crack/{}_mask.png", mask=lambda _: np.uint8(LABELS == 1) * 255)
    D.image("test/good/9.png", 9)
    data = open_segmentations("set")
    assert {pair[0].parent.name: data.load(pair)[1].max() for pair in data.train + data.val} == {"crack": 1, "good": 0}


def test_a_mask_beside_its_jpeg_is_no_image(here):
    write("all/{}.jpg", "all/{}.png")
    data = open_segmentations("set", choices=Choices(picture_folder="all", mask_folder="all"))
    assert [(image.suffix, mask.suffix) for image, mask in data.train + data.val] == [(".jpg", ".png")] * 5


def test_numbers_that_meet_by_chance_pair_nothing(here):
    write("images/photo_{}.png", "masks/task-{0}-annotation-{0}-by-1.png")
    with pytest.raises(ecaffe.EcaffeError, match="no mask is named after an image; a mask is set/masks/task-0"):
        open_segmentations("set")


def test_a_split_of_one_image_may_have_an_ending_of_its_own(here):
    write("training/images/{}_training.png", "training/manual/{}_manual1.png", range(4))
    write("test/images/{}_test.png", "test/manual/{}_manual1.png", [9])
    assert_paired(open_segmentations("set"), (4, 1))


@pytest.mark.parametrize("images, masks", [("{}/image.png", "{}/mask.png"), ("01/t{}.png", "01_GT/SEG/man{}.png")])
def test_masks_in_an_unknown_layout_are_no_classes(here, images, masks):
    write(images, masks)
    with pytest.raises(ecaffe.EcaffeError, match="seems to be a mask"):
        ecaffe.inspect_data("set")


def test_a_model_that_learnt_from_scribbles_is_scored_on_full_masks_by_name(here):
    data_sets.folders(D)
    data = open_segmentations("set", ["unlabelled", "background", *D.names], val_only=True, model_void=0)
    assert (data.load(data.val[0])[1] == D.labels(4) + 1).all()


def test_a_second_folder_of_masks_is_named_whatever_it_is_called(here):
    write("images/{}.png", "mask/{}.png")
    write("images/{}.png", "vessels/{}.png")
    with pytest.raises(ecaffe.EcaffeError, match="--mask-folder mask or --mask-folder vessels"):
        open_segmentations("set")


def named(mask, lines=(), suffix="png", **options):
    write("images/{}.png", f"masks/{{}}.{suffix}", mask=mask)
    if lines:
        D.lines("classes.txt", lines)
    data = open_segmentations("set", **options)
    return np.array([*data.classes, "(void)"])[data.load(data.train[0])[1]]


COLOURS = np.uint8([[0, 0, 0], [250, 50, 83], [51, 221, 255]])


@pytest.mark.parametrize(
    "stored, lines, names",
    [
        ([255, 128, 0], ["0, cup", "128, disc", "255, rim"], ["rim", "disc", "cup"]),
        ([10, 20, 30], ["Name;Value", "a;10", "b;20", "a;30"], ["a", "b", "a"]),
        ([0, 100, 255], ["100, road"], ["background", "road", "(void)"]),
        ([0, 1, 2], ["o 0", "mi 2", "me 1"], ["o", "me", "mi"]),
        ([0, 128, 9], ["0 = o", "128=me", "9 = mi"], ["o", "me", "mi"]),
        ([0, 1, 2], ["o, me, mi"], ["o", "me", "mi"]),
        (COLOURS, ["Name;Colour", "a;#000000", "b;#fa3253", "c;#33ddff"], ["a", "b", "c"]),
        (COLOURS, ["a (0, 0, 0)", "b: [250, 50, 83]", "c (51,221,255)"], ["a", "b", "c"]),
        ([0, 7, 90], ["0, background", "*, cell"], ["background", "cell", "cell"]),
        ([3, 7, 90], ["7, crack", "everything else, ground"], ["ground", "crack", "ground"]),
        (COLOURS, ["roof #fa3253", "*, other"], ["other", "roof", "other"]),
        (COLOURS, ["a 0 0 0", "b 250 50 83", "*, void"], ["a", "b", "(void)"]),
    ],
)
def test_any_value_or_colour_can_have_a_name_and_so_can_all_others(here, stored, lines, names):
    assert (named(lambda _: np.uint8(stored)[LABELS], lines) == np.array(names)[LABELS]).all()


def test_masks_whose_palettes_differ_are_read_by_colour(here):
    def mask(number):
        order = np.roll([0, 1, 2], number + 1)
        image = Image.fromarray(np.uint8(np.argsort(order))[LABELS])
        image.putpalette(COLOURS[order].tobytes())
        return image

    assert (named(mask) == np.array(["#000000", "#fa3253", "#33ddff"])[LABELS]).all()
    with pytest.raises(ecaffe.EcaffeError, match="palettes differ.*250 50 83"):
        named(mask, ["a", "b", "c"])


@pytest.mark.parametrize(
    "mask",
    [
        lambda n: np.uint8(LABELS == 1) * (1 + 254 * (n % 2)),
        lambda _: np.dstack([np.full((*LABELS.shape, 3), 255, np.uint8), np.uint8(LABELS == 1) * 255]),
        lambda _: np.dstack([np.uint8(LABELS != 1) * 255] * 3 + [np.uint8(LABELS == 1) * 255]),
    ],
    ids=["1 or 255", "white strokes", "black strokes"],
)
def test_one_object_however_it_is_marked(here, mask):
    assert ((named(mask) == "foreground") == (LABELS == 1)).all()


@pytest.mark.parametrize("values", [LABELS == 1, LABELS.astype(np.int64), np.stack([LABELS == 1, LABELS == 2])])
def test_a_tiff_mask_as_numpy_has_it(here, values):
    write("images/{}.png", "masks/{}.tif")
    for path in Path("set/masks").iterdir():
        tifffile.imwrite(path, values, metadata={"axes": "CYX"[-values.ndim :]})
    data = open_segmentations("set")
    assert (data.load(data.val[0])[1] == (values if values.ndim == 2 else LABELS)).all()


def test_values_that_may_number_objects_are_asked_about(here):
    def mask(number):
        cells = np.zeros_like(LABELS)
        cells[3, : 2 * (10 + number) : 2] = np.arange(1, 11 + number)
        return cells

    with pytest.raises(ecaffe.EcaffeError, match=r"may number objects.*'\*, NAME'.*--classes 15"):
        named(mask)


def test_what_is_in_a_bare_box_is_not_taught_as_background(here):
    data_sets.coco(D)
    path = Path("set/annotations/masks_val.json")
    content = json.loads(path.read_text())
    content["annotations"].append({"image_id": 4, "category_id": 7, "segmentation": [], "bbox": [0, 0, 16, 24]})
    path.write_text(json.dumps(content))
    data = open_segmentations("set")
    wanted = D.labels(4).astype(int)
    wanted[:, :16][wanted[:, :16] == 0] = VOID
    assert (data.load(data.val[0])[1] == wanted).all()

"""Images, masks and lists as people save them."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from PIL import Image, ImageOps

import ecaffe
from ecaffe import images
from ecaffe.datasets import lists, masks, voc
from ecaffe.datasets.labelled_pixels import VOID
from ecaffe.datasets.segmentation import open_segmentations
from ecaffe.tasks.sampling import Sampler, Sampling
from ecaffe.tasks.segment.task import Segment

LABELS = np.array([[0, 1, 2, 255]] * 6, np.uint8).repeat(2, 1)
WANTED = np.where(LABELS == 255, VOID, LABELS.astype(int))
IMAGE = (np.indices((6, 8)).sum(0) * 20).astype(np.uint8)[..., None].repeat(3, 2)


def make_set(mask, names=("a", "b", "c")):
    for name in names:
        images.write(f"set/images/{name}.png", IMAGE)
        images.write(f"set/masks/{name}.png", mask)
    return "set"


def first_labels(folder, **options):
    data = open_segmentations(folder, **options)
    return data.load(data.val[0])[1].tolist()


@pytest.mark.parametrize(
    "mask",
    [
        Image.fromarray(LABELS),
        masks.to_image(LABELS),
        masks.to_image(LABELS).convert("RGB"),
        masks.to_image(LABELS).convert("RGBA"),
        Image.fromarray(LABELS).convert("RGB"),
        Image.fromarray(LABELS).convert("P"),
        Image.fromarray(LABELS.astype(np.uint16)),
        Image.fromarray(np.where(LABELS == 255, 65535, LABELS.astype(np.uint16))),
    ],
    ids=[
        "grey",
        "palette",
        "VOC colours",
        "with alpha",
        "grey as RGB",
        "grey palette",
        "16-bit",
        "16-bit void",
    ],
)
def test_a_mask_in_any_form_gives_its_labels(here, mask):
    assert first_labels(make_set(mask)) == WANTED.tolist()


@pytest.mark.parametrize("compressed", [False, True])
def test_an_sbd_mask_with_any_bit_flipped_is_read_or_refused(here, compressed):
    path, boundaries = Path("mask.mat"), np.empty((1, 1), object)
    boundaries[0, 0] = scipy.sparse.csc_matrix(LABELS[:1] == 1)
    fields = {"Boundaries": boundaries, "Segmentation": LABELS[:1], "CategoriesPresent": [1, 2]}
    scipy.io.savemat(path, {"GTcls": fields}, do_compression=compressed)
    assert masks.read(path, {}).tolist() == LABELS[:1].tolist()
    whole = path.read_bytes()
    for at in range(124, len(whole)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 8]) + whole[at + 1 :])
        try:
            labels = masks.read(path, {})
        except ecaffe.EcaffeError as error:
            assert "mask.mat" in str(error)
        else:  # only a compressed file has a checksum
            assert not compressed or labels.tolist() == LABELS[:1].tolist()


@pytest.mark.parametrize("mode", ["L", "1", "RGB", "P"])
def test_black_and_white_masks_are_two_classes_not_void(here, mode):
    folder = make_set(Image.fromarray((LABELS == 1).astype(np.uint8) * 255).convert(mode))
    assert first_labels(folder) == (LABELS == 1).tolist()


def test_ones_own_colours_are_refused_until_they_are_listed(here):
    colours = np.array([[9, 9, 200], [0, 70, 0], [250, 1, 1], [0, 0, 0]], np.uint8)
    make_set(colours[LABELS.clip(max=3)])
    with pytest.raises(ecaffe.EcaffeError, match="no class has the colour.*classes.txt"):
        open_segmentations("set")
    Path("set/classes.txt").write_text("sky 9 9 200\n0,70,0,tall tree\ncar\t250 1 1\nvoid 0 0 0\n")
    assert first_labels("set") == WANTED.tolist() and open_segmentations("set").classes == [
        "sky",
        "tall tree",
        "car",
    ]


def test_a_palette_mask_that_was_converted_to_grey_is_refused_with_the_cause(here):
    with pytest.raises(ecaffe.EcaffeError, match="converted to grey"):
        open_segmentations(make_set(masks.to_image(LABELS).convert("L")))


def test_any_void_label_and_any_number_of_classes(here):
    labels = np.arange(48, dtype=np.uint16).reshape(6, 8) * 7
    assert first_labels(make_set(Image.fromarray(labels)), classes=330, void=7)[0][:3] == [0, VOID, 14]


def test_every_faulty_file_is_listed_before_training(cli, here):
    make_set(LABELS, "abcdef")
    images.write("set/masks/a.png", LABELS[:5])
    images.write("set/masks/b.png", LABELS // 2)
    Path("set/masks/c.png").rename("set/masks/misspelt.png")
    Path("set/images/d.png").write_bytes(Path("set/images/e.png").read_bytes()[:50])
    Image.fromarray(LABELS).save("set/masks/e.png", "JPEG")
    code, printed = cli("train", "segment", "--data", "set", "--out", "run", "--classes", 3)
    assert code == 2 and "5 files" in printed and not Path("run").exists()
    for fault in (
        "a.png: the mask is 5x8",
        "b.png: the labels 127",
        "c.png: cannot read",
        "d.png: cannot read",
        "e.png: JPEG",
    ):
        assert fault in printed


@pytest.mark.parametrize(
    "mode, suffix", [("L", "png"), ("RGBA", "PNG"), ("CMYK", "tif"), ("P", "gif"), ("I;16", "png")]
)
def test_a_image_in_any_mode_is_read_as_rgb(here, mode, suffix):
    image = Image.fromarray(IMAGE[..., 0].astype(np.uint16) * 257) if mode == "I;16" else Image.fromarray(IMAGE)
    (image.quantize() if mode == "P" else image.convert(mode)).save(f"p.{suffix}")
    assert (images.read(f"p.{suffix}") == IMAGE).all()


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("orientation", range(10))
def test_every_orientation_is_turned_as_pillow_turns_it(here, orientation, suffix):
    (exif := Image.Exif())[0x0112] = orientation
    Image.fromarray(IMAGE).save(path := Path(f"p.{suffix}"), exif=exif)
    with Image.open(path) as image:
        wanted = np.asarray(ImageOps.exif_transpose(image))
    assert np.array_equal(images.read(path), wanted) and np.array_equal(masks.read(path, {}), wanted[..., 0])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damaged_exif_does_not_cost_the_image(here):
    (exif := Image.Exif()).update({0x0112: 6, 0x010F: "maker", 0x011A: 72.0})
    whole, path = exif.tobytes(), Path("p.png")
    for at, value in itertools.product(range(6, len(whole)), (0, 2, 5, 255)):
        Image.fromarray(IMAGE).save(path, exif=whole[:at] + bytes([value]) + whole[at + 1 :])
        assert images.read(path).sum() == IMAGE.sum() == 3 * masks.read(path, {}).sum()


def test_a_number_too_long_for_a_colour_is_part_of_the_name(here):
    make_set(LABELS)
    Path("set/classes.txt").write_text(f"a\nb\n{(name := 'c 1 2 ' + '9' * 5000)}\n")
    assert open_segmentations("set").classes == ["a", "b", name]


@pytest.mark.parametrize("mask_is_upright", [True, False])
def test_a_turned_image_meets_its_mask(here, mask_is_upright):
    make_set(LABELS if mask_is_upright else np.rot90(LABELS).copy())
    (exif := Image.Exif())[0x0112] = 6
    for path in Path("set/images").iterdir():
        Image.fromarray(np.rot90(IMAGE)).save(path, exif=exif)
    data = open_segmentations("set")
    image, labels = data.load(data.val[0])
    turns = 0 if mask_is_upright else 1
    assert (image == np.rot90(IMAGE, turns)).all() and (labels == np.rot90(WANTED, turns)).all()


@pytest.mark.parametrize(
    "line, encoding",
    [
        ("images/{0}.png masks/{0}.png\n", "utf-8"),
        ("images/{0}.png\tmasks/{0}.png\r\n\r\n", "utf-8-sig"),
        ('"images/{0}.png";"masks/{0}.png";\r\n;;\r\n', "utf-16"),
        ("/home/other/set/images/{0}.png,/home/other/set/masks/{0}.png\n", "utf-8"),
        ("D:\\data\\images\\{0}.png D:\\data\\masks\\{0}.png\r", "utf-8"),
    ],
)
def test_a_list_in_any_form_gives_its_pairs(here, line, encoding):
    make_set(LABELS, names := ("straße 1", "b, c"))
    Path("set/list").write_bytes("".join(map(line.format, names)).encode(encoding))
    assert lists.pairs(Path("set/list"), Path("set")) == [
        (Path(f"set/images/{n}.png"), Path(f"set/masks/{n}.png")) for n in names
    ]


def test_lists_that_overlap_are_reported_and_val_is_kept_clean(here):
    make_set(LABELS)
    for split, names in (("train", "ab"), ("val", "bc")):
        Path(f"set/{split}.txt").write_text("".join(f"images/{name}.png masks/{name}.png\n" for name in names))
    data = open_segmentations("set")
    assert "both train and val, such as b.png" in data.notes[-1] and [pair[0].name for pair in data.val] == ["c.png"]


def test_lists_of_names_split_two_folders(here):
    make_set(LABELS)
    Path("set/train.txt").write_text("a\nc.png\n")
    Path("set/val.txt").write_text("b\n")
    assert open_segmentations("set").val == [(Path("set/images/b.png"), Path("set/masks/b.png"))]


def test_a_void_label_among_the_class_numbers_is_not_scored(here):
    data = open_segmentations(make_set(LABELS.clip(max=3)), void=0)
    assert Segment().score(lambda _: LABELS % 255, data, lambda *_: None)[0].by_class == [None, 100, 100, 0]


def test_crops_keep_images_and_labels_together(here):
    labels = (np.indices((90, 120)) // 15).sum(0).astype(np.uint8) % 2
    for name in "abc":
        images.write(f"set/images/{name}.png", (labels * 200)[..., None].repeat(3, 2))
        images.write(f"set/masks/{name}.png", labels)
    sampler = Sampler(
        open_segmentations("set"), Sampling("set", batch=8, crop=80, scales=(0.6, 1.2), flip=True), Segment().sample
    )
    x, y = sampler(0)
    counted = y[:, 0] != 255
    assert 0.5 < counted.mean() < 1 and ((x[:, 0] > 0) == y[:, 0])[counted].mean() > 0.97
    assert (sampler(0)[0] == x).all() and (sampler(1)[0] != x).any()


@pytest.mark.parametrize("year, sizes", [(2011, (8825, 736)), (2012, (11685, 346))])
def test_the_splits_are_the_papers(test_data, year, sizes):
    def named(prefix):
        return {split: lists.words(test_data / f"data/lists/{prefix}_{split}.txt") for split in ("train", "val")}

    train, val = voc.paper_split(year, named(f"voc{year}"), named("sbd"))
    assert (len(train), len(val)) == sizes
    assert year == 2012 or val == sorted(lists.words(test_data / "data/lists/seg11valid.txt"))

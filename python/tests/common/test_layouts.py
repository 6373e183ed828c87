"""One small set, as each tool saves it."""

import base64
import io
import json
from pathlib import Path

import numpy as np
import pycocotools.mask
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageFilter

import ecaffe
from basics import save
from ecaffe import files, images
from ecaffe.datasets import classes, masks
from ecaffe.datasets.categories import open_categories
from ecaffe.datasets.labelled_pixels import VOID
from ecaffe.datasets.layouts import outlines
from ecaffe.datasets.segmentation import open_segmentations

CLASSES = ["background", "crate", "plank"]
BOXES = {1: (4, 6, 20, 18), 2: (26, 2, 14, 30)}  # left, top, width, height
LABELS = np.zeros((36, 44), np.uint8)
for label, (left, top, width, height) in BOXES.items():
    LABELS[top : top + height, left : left + width] = label
IMAGE = np.uint8([[20, 30, 40], [200, 40, 40], [40, 200, 40]])[LABELS]
SPLITS = {"train": ["a", "b", "c"], "val": ["d"]}
EACH = [(split, name) for split, names in SPLITS.items() for name in names]

# How a text file may come: its encoding, its line ends, and the slash in its paths.
SAVED = {"plain": ("utf-8", "\n", "/"), "Windows": ("utf-8-sig", "\r\n", "\\"), "UTF-16": ("utf-16", "\r\n", "\\")}


class Saver:
    def __init__(self, encoding, line_end, slash):
        self.encoding, self.line_end, self.slash = encoding, line_end, slash

    def name(self, name):
        """Windows does not mind the case."""
        return name if self.slash == "/" else name.upper()

    def path(self, path):
        return path if self.slash == "/" else "C:\\Users\\me\\set\\" + path.upper().replace("/", "\\")

    def text(self, path, *lines):
        files.write(
            Path("set", path).with_name(self.name(Path(path).name)),
            (self.line_end.join(lines) + self.line_end).encode(self.encoding),
        )

    def json(self, path, content):
        self.text(path, *json.dumps(content, indent=1).splitlines())


def put(path, image):
    images.write(Path("set", path), image)


def voc_own(save):
    for split, name in EACH:
        put(f"JPEGImages/{name}.jpg", IMAGE)
        put(f"SegmentationClass/{name}.png", masks.to_image(LABELS))
        save.text(f"ImageSets/Segmentation/{split}.txt", *SPLITS[split])
    save.text("class_names.txt", "_background_", *CLASSES[1:])


def labelme_voc(save):
    for _, name in EACH:
        put(f"JPEGImages/{name}.jpg", IMAGE)
        put(f"SegmentationClassPNG/{name}.png", masks.to_image(LABELS))
        files.write(f"set/SegmentationClass/{name}.npy", b"not read")
    save.text("labels.txt", "__ignore__", "_background_", *CLASSES[1:])


def cvat(save):
    colours = np.uint8([[0, 0, 0], [250, 50, 83], [51, 221, 255]])
    for _, name in EACH:
        put(f"JPEGImages/job/{name}.jpg", IMAGE)
        put(f"SegmentationClass/job/{name}.png", colours[LABELS])
    save.text("ImageSets/Segmentation/default.txt", *(f"job{save.slash}{name}" for _, name in EACH))
    save.text(
        "labelmap.txt",
        "# label:color_rgb:parts:actions",
        *(f"{name}:{r},{g},{b}::" for name, (r, g, b) in zip(CLASSES, colours)),
    )


def roboflow(save):
    for split, name in EACH:
        folder = {"val": "valid"}.get(split, split)
        put(f"{folder}/{name}_jpg.rf.01ab.jpg", IMAGE)
        put(f"{folder}/{name}_jpg.rf.01ab_mask.png", LABELS)
        save.text(
            f"{folder}/_classes.csv", "Pixel Value, Class", *(f"{label}, {name}" for label, name in enumerate(CLASSES))
        )


def polygon(label):
    left, top, width, height = BOXES[label]
    return [[left, top, left + width, top, left + width, top + height, left, top + height]]


def run_lengths(label):
    packed = pycocotools.mask.encode(np.asfortranarray(label == LABELS))
    edges = np.flatnonzero(np.diff((label == LABELS).ravel("F"))) + 1
    counts = np.diff([0, *edges, LABELS.size]).tolist() if label == 1 else packed["counts"].decode()
    return {"size": packed["size"], "counts": counts}


def coco_json(names, outline, file_name):
    ids = {1: 7, 2: 90}
    return {
        "images": [{"id": name, "file_name": file_name(name), "height": 36, "width": 44} for name in names],
        "annotations": [
            {"image_id": name, "category_id": ids[x], "segmentation": outline(x)} for name in names for x in ids
        ],
        "categories": [
            {"id": 0, "name": "things", "supercategory": "none"},
            *({"id": ids[x], "name": CLASSES[x], "supercategory": "things"} for x in (2, 1)),
        ],
    }


def coco_polygons(save):
    for split, name in EACH:
        put(f"images/{split}2017/{name}.jpg", IMAGE)
        save.json(
            f"annotations/instances_{split}2017.json",
            coco_json(SPLITS[split], polygon, lambda x: save.name(f"{x}.jpg")),
        )
        save.json(f"annotations/captions_{split}2017.json", {"annotations": []})


def coco_runs(save):
    for split, name in EACH:
        put(f"{split}/{name}.jpg", IMAGE)
        save.json(
            f"{split}/_annotations.coco.json", coco_json(SPLITS[split], run_lengths, lambda x: save.path(f"{x}.jpg"))
        )


def labelme_json(save):
    def png(image):
        Image.fromarray(image).save(encoded := io.BytesIO(), "PNG")
        return base64.b64encode(encoded.getvalue()).decode()

    for index, (_, name) in enumerate(EACH):
        (left, top, width, height), plank = BOXES[1], BOXES[2]
        corners = [[left, top], [left + width - 1, top], [left + width - 1, top + height - 1], [left, top + height - 1]]
        shapes = [
            {"label": "crate", "points": corners}
            if index % 2
            else {"label": "crate", "points": corners[2::-2], "shape_type": "rectangle"},
            {
                "label": "plank",
                "points": [plank[:2]] * 2,
                "shape_type": "mask",
                "mask": png(np.ones(plank[:1:-1], np.uint8)),
            },
        ]
        if index:
            put(f"{name}.png", IMAGE)
        save.json(
            f"{name}.json",
            {"shapes": shapes, "imagePath": save.path(f"{name}.png"), "imageData": None if index else png(IMAGE)},
        )


def labelme_folders(save):
    for index, (_, name) in enumerate(EACH):
        order = [0, 2, 1] if index % 2 else [0, 1, 2]
        put(f"{name}_json/img.png", IMAGE)
        put(f"{name}_json/label.png", masks.to_image(np.uint8(order)[LABELS]))
        save.text(f"{name}_json/label_names.txt", "_background_", *(CLASSES[label] for label in order[1:]))


def per_class(pattern):
    def make(save):
        for split, name in EACH:
            put(f"{split}/images/{name}.png", IMAGE)
            for label in BOXES:
                put(
                    f"{split}/masks/{pattern.format(name=name, kind=CLASSES[label])}.png",
                    np.uint8(255 * (label == LABELS)),
                )

    make.__name__ = pattern
    return make


LAYOUTS = [voc_own, labelme_voc, cvat, roboflow, coco_polygons, coco_runs, labelme_json, labelme_folders]
LAYOUTS += map(per_class, ("{kind}/{name}", "{name}/{kind}", "{name}_{kind}"))


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_tools_set_gives_its_classes_and_labels(here, layout, saved):
    layout(Saver(*SAVED[saved]))
    for folder in ("set", "."):  # as an archive unpacks
        data = open_segmentations(folder)
        assert (data.classes, len(data.train), len(data.val)) == (CLASSES, 3, 1)
        for image, labels in map(data.load, data.train + data.val):
            assert (labels == LABELS).all() and np.abs(image - IMAGE.astype(int)).mean() < 10  # JPEG


@pytest.mark.parametrize("layout", [coco_runs, labelme_json, LAYOUTS[-1]])
def test_a_drawn_set_trains_and_is_scored_by_the_models_order_of_classes(here, layout, tiny_backbone):
    layout(Saver(*SAVED["plain"]))
    Path("order.txt").write_text("background\nplank\ncrate\n")
    for _ in range(2):
        ecaffe.train("segment", "set", "run", backbone=tiny_backbone, steps=2, crop=32, classes="order.txt")
    scores = ecaffe.evaluate("segment", "run", "set")
    assert scores.classes[1] == "plank" and sum(scores.confusion[1]) == (LABELS == 2).sum()
    assert sum(scores.confusion[2]) == (LABELS == 1).sum()


def test_cityscapes_has_the_benchmarks_classes(here):
    ids = np.uint8([7, 26, 0])
    for split, name in EACH:
        put(f"leftImg8bit/{split}/town/{name}_leftImg8bit.png", IMAGE)
        put(f"gtFine/{split}/town/{name}_gtFine_labelIds.png", ids[LABELS])
        put(f"gtFine/{split}/town/{name}_gtFine_color.png", IMAGE)
    data = open_segmentations("set")
    assert len(data.classes) == 19 and data.classes[13] == "car"
    assert (data.load(data.val[0])[1] == np.array([0, 13, VOID])[LABELS]).all()


@pytest.mark.parametrize("saved", SAVED)
def test_caffes_lists_are_a_classification_set(here, saved):
    save = Saver(*SAVED[saved])
    for split, name in EACH:
        put(f"images/{name} 1.jpg", IMAGE)
        save.text(
            f"{split}.txt", *(f"{save.path(f'images/{x} 1.jpg')} {11 if x in 'ad' else 2}" for x in SPLITS[split])
        )
    data = open_categories("set")
    assert [label for _, label in data.train + data.val] == [11, 2, 2, 11] and len(data.classes) == 12
    assert "Caffe's lists" in ecaffe.inspect_data("set").layout


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 2**32 - 1), st.floats(0, 1))
def test_run_lengths_as_text_are_read_as_pycocotools_wrote_them(height, width, seed, share):
    inside = np.asfortranarray(np.random.default_rng(seed).random((height, width)) < share)
    runs = outlines.run_lengths(pycocotools.mask.encode(inside)["counts"].decode())
    assert np.array_equal(np.repeat(np.arange(len(runs)) % 2, runs), inside.ravel("F"))


@pytest.mark.parametrize(
    "outline, message",
    [
        ({"size": [36, 44], "counts": [10**9, 5]}, "malformed"),
        ({"size": [36, 44], "counts": "PPPP" * 9}, "malformed"),
        ([[0, 0, 1e12, 0, 5, 5]], "malformed"),
        ([], "a box and no outline"),
    ],
)
def test_a_bad_coco_outline_is_refused_by_its_file(here, outline, message):
    put("a.jpg", IMAGE)
    put("b.jpg", IMAGE)
    files.write("set/coco.json", json.dumps(coco_json("ab", lambda _: outline, "{}.jpg".format)))
    with pytest.raises(ecaffe.EcaffeError, match=f"coco.json.*{message}"):
        open_segmentations("set")


def two_folders(mask, suffix="png"):
    for split, name in EACH:
        put(f"images/{split}/{name}.png", IMAGE)
        put(f"masks/{split}/{name}.{suffix}", mask)
    return "set"


WHITE = np.uint8(255 * (LABELS > 0))


@pytest.mark.parametrize("mask, suffix", [(WHITE, "jpg"), (Image.fromarray(WHITE).filter(ImageFilter.SMOOTH), "png")])
def test_blurred_black_and_white_is_thresholded_with_a_note(here, mask, suffix):
    data = open_segmentations(two_folders(mask, suffix))
    assert (data.load(data.val[0])[1] == (LABELS > 0)).all() and "threshold" in data.notes[-1]


@pytest.mark.parametrize("greys", [(0, 128, 255), (0, 1, 255), (0, 1, 2)])
def test_jpeg_masks_of_many_classes_are_refused(here, greys):
    with pytest.raises(ecaffe.EcaffeError, match="JPEG blurs"):
        open_segmentations(two_folders(np.uint8(greys)[LABELS], "jpg"))


@pytest.mark.parametrize("name", ["a", "2007_000032"])
def test_black_and_white_in_vocs_folders_is_two_classes(here, name):
    for stem in (name, name[:-1] + "9"):
        put(f"JPEGImages/{stem}.jpg", IMAGE)
        put(f"SegmentationClass/{stem}.png", WHITE)
    files.write("set/ImageSets/Segmentation/train.txt", f"{name}\n{name[:-1]}9\n")
    assert open_segmentations("set").classes == ["background", "foreground"]


def test_a_set_of_one_class_is_refused_and_one_that_is_nearly_void_gets_a_note(here):
    with pytest.raises(ecaffe.EcaffeError, match="only one class.*255 is taken as void"):
        open_segmentations(two_folders(WHITE), classes=21)
    with pytest.raises(ecaffe.EcaffeError, match="only one class.*exported empty"):
        open_segmentations(two_folders(0 * WHITE), classes=3)
    mostly_void = np.full_like(LABELS, 255)
    mostly_void[0, :3] = 0, 1, 2
    assert "99.8% of the pixels are void" in open_segmentations(two_folders(mostly_void)).notes[-1]


def test_inspect_and_train_say_what_was_read(cli, here, tiny_backbone):
    roboflow(Saver(*SAVED["plain"]))
    trained = cli(
        "train", "segment", "--data", "set", "-o", "run", "--backbone", tiny_backbone, "--steps", 1, "--crop", 32
    )
    for code, printed in (cli("inspect", "--data", "set"), trained):
        assert (
            code == 0 and "Roboflow" in printed and "3 to train on, 1 to score" in printed and "void: none" in printed
        )
        assert f"plank       {100 * (LABELS == 2).mean():5.2f}%" in printed and "uint8" in printed
    assert Image.open("data.png").size == Image.open("run/data.png").size
    assert cli("inspect")[0] == 2 and "no data set found" in cli("inspect", "--data", tiny_backbone)[1]


def test_a_huge_mask_is_refused_before_it_is_decoded(here, monkeypatch):
    two_folders(LABELS)
    put("masks/val/d.png", Image.new("1", (12000, 12000)))
    monkeypatch.setattr(masks.decoding, "turned", lambda x, _: x if len(x) < 100 else pytest.fail("decoded"))
    with pytest.raises(ecaffe.EcaffeError, match="d.png: it is 12000x12000, past the limit of 100 megapixels"):
        open_segmentations("set")


@pytest.mark.parametrize("text", ["sep=;\nPixel Value;Class\n0;a\n1;b", "0.0, a\n1.0, b", "Class,Id\nb,1\na,0"])
def test_a_table_of_classes_is_read_as_a_spreadsheet_saves_it(here, text):
    assert classes.read(Path(save(text, "_classes.csv"))).names == ["a", "b"]


@pytest.mark.parametrize("text", ["a\n1, b", "Value, Class, Remarks\n0, a, x\n1, b, y", "0, a\n0, b"])
def test_a_table_of_classes_that_is_partly_numbered_is_refused(here, text):
    with pytest.raises(ecaffe.EcaffeError, match="on every line"):
        classes.read(Path(save(text, "_classes.csv")))


@pytest.mark.parametrize(
    "text",
    [
        "b,g,r,name\n3,2,1,a\n0,64,128,b",
        "Colours\nName;Red;Green;Blue;Remarks\na;1,0;2,0;3,0;checked\nb;1.28E+02;64;0;",
        "id,name,r,g,b\n0,a,1.0,2.0,3.0\n1,b,128.0,64.0,0.0",
    ],
)
def test_colours_are_found_by_their_headings(here, text):
    found = classes.read(Path(save(text, "class_dict.csv")))
    assert (found.names, found.colours) == (["a", "b"], {(1, 2, 3): 0, (128, 64, 0): 1})


@pytest.mark.parametrize("row", ["Total,320,192,384", "b,about 128,0,0", "b,0.5,0,0", "b,1,2"])
def test_a_row_without_a_colour_is_named(here, row):
    with pytest.raises(ecaffe.EcaffeError, match="class_dict.csv:3: the colour is not three numbers"):
        classes.read(Path(save(f"name,r,g,b\na,1,2,3\n{row}", "class_dict.csv")))


def test_names_under_an_unknown_heading_are_not_dropped(here):
    with pytest.raises(ecaffe.EcaffeError, match="on every line"):
        classes.read(Path(save("id,category,r,g,b\n0,a,1,2,3\n1,b,4,5,6", "class_dict.csv")))

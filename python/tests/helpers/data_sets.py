"""Writes one segmentation set as each tool saves it. The tests, the fuzzer and the benchmark share these."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pycocotools.mask
import scipy.io
from PIL import Image

from ecaffe.datasets import masks

HEIGHT, WIDTH = 24, 32
VOID_BAND = slice(22, 24)  # rows, where the layout has a void label


@dataclass
class Described:
    """What a set is to hold, and the habits of whoever saves it."""

    root: Path
    names: list[str] = field(default_factory=lambda: ["crate", "plank"])  # beside the background
    count: int = 5
    picture_folder: str = "images"
    mask_folder: str = "masks"
    ending: str = ""
    void: int | None = None
    splits: tuple[str, str] = ("train", "val")

    def each(self):
        """Split, name and number of every image."""
        return [(self.splits[number % 5 == 4], f"p{number}", number) for number in range(self.count)]

    def boxes(self, number):
        """Each class's left, top, width and height. They depend on its name, and not on its place in `names`."""
        ranked = sorted(self.names)
        return {name: (1 + 8 * ranked.index(name), 2 + number % 4, 6, 9 + ranked.index(name)) for name in self.names}

    def labels(self, number):
        labels = np.zeros((HEIGHT, WIDTH), np.uint8)
        for name, (left, top, width, height) in self.boxes(number).items():
            labels[top : top + height, left : left + width] = 1 + self.names.index(name)
        return labels

    def stored(self, number):
        """With the void band, and the labels from 1 where 0 is void."""
        labels = self.labels(number) + (self.void == 0)
        if self.void is not None:
            labels[VOID_BAND] = self.void
        return labels

    def put(self, path, content):
        path = self.root / path
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, np.ndarray | Image.Image):
            (content if isinstance(content, Image.Image) else Image.fromarray(content)).save(path)
        else:
            path.write_text(content if isinstance(content, str) else json.dumps(content))

    def image(self, path, number):
        self.put(path, np.random.default_rng(number).integers(0, 256, (HEIGHT, WIDTH, 3), np.uint8))

    def lines(self, path, lines):
        self.put(path, "".join(f"{line}\n" for line in lines))

    def class_file(self, path="classes.txt"):
        self.lines(path, ["ground" if self.void == 0 else "background", *self.names])

    def split_lists(self, pattern, line=lambda name: name, names=None):
        for split, file in zip(self.splits, names or ("train", "val")):
            self.lines(pattern.format(file), [line(name) for own, name, _ in self.each() if own == split])


def corners(box):
    left, top, width, height = box
    return [(left, top), (left + width, top), (left + width, top + height), (left, top + height)]


def folders(d):
    for split, name, number in d.each():
        d.image(f"{d.picture_folder}/{split}/{name}.png", number)
        d.put(f"{d.mask_folder}/{split}/{name}{d.ending}.png", d.stored(number))
    d.class_file()


def split_folders(d):
    for split, name, number in d.each():
        d.image(f"{split}/{d.picture_folder}/{name}.png", number)
        d.put(f"{split}/{d.mask_folder}/{name}{d.ending}.png", masks.to_image(d.stored(number)))
    d.class_file()


def lists(d):
    for _, name, number in d.each():
        d.image(f"{d.picture_folder}/{name}.png", number)
        d.put(f"{d.mask_folder}/{name}{d.ending}.png", d.stored(number))
    d.split_lists("{}.txt", lambda name: f"{d.picture_folder}/{name}.png,{d.mask_folder}/{name}{d.ending}.png")
    d.class_file()


def voc(d):
    for _, name, number in d.each():
        d.image(f"JPEGImages/{name}.jpg", number)
        d.put(f"SegmentationClass/{name}.png", masks.to_image(d.stored(number)))
    d.split_lists("ImageSets/Segmentation/{}.txt")
    d.class_file("class_names.txt")


def sbd(d):
    (d.root / "cls").mkdir(parents=True)
    for _, name, number in d.each():
        d.image(f"img/{name}.jpg", number)
        scipy.io.savemat(d.root / f"cls/{name}.mat", {"GTcls": {"Segmentation": d.stored(number)}})
    d.split_lists("{}.txt")
    d.class_file()


def roboflow(d):
    for split, name, number in d.each():
        d.image(f"{split}/{name}.jpg", number)
        d.put(f"{split}/{name}_mask.png", d.labels(number))
    rows = [f"{label}, {name}" for label, name in enumerate(["background", *d.names])]
    for split in d.splits:
        d.lines(f"{split}/_classes.csv", ["Pixel Value, Class", *rows])


def cvat(d):
    colours = np.uint8([[0, 0, 0], [250, 50, 83], [51, 221, 255], [9, 9, 200], [90, 9, 9]])
    for _, name, number in d.each():
        d.image(f"JPEGImages/{name}.jpg", number)
        d.put(f"SegmentationClass/{name}.png", colours[d.labels(number)])
    d.split_lists("ImageSets/Segmentation/{}.txt", names=d.splits)
    rows = [f"{name}:{r},{g},{b}::" for name, (r, g, b) in zip(["background", *d.names], colours)]
    d.lines("labelmap.txt", ["# label:color_rgb:parts:actions", *rows[::-1]])


def supervisely(d):
    for split, name, number in d.each():
        d.image(f"{split}/img/{name}.jpg", number)
        d.put(f"{split}/masks_machine/{name}.png", np.dstack([d.labels(number)] * 3))
        d.put(f"{split}/ann/{name}.jpg.json", {"objects": []})
    d.put("obj_class_to_machine_color.json", {name: [label] * 3 for label, name in enumerate(d.names, 1)})


def per_class(d):
    for split, name, number in d.each():
        d.image(f"images/{split}/{name}.png", number)
        for label, kind in enumerate(d.names, 1):
            path = f"{name}_{kind}" if d.ending else f"{kind}/{name}"
            d.put(f"masks/{split}/{path}.png", np.uint8(255 * (d.labels(number) == label)))


def coco(d):
    def outline(number, label, box):
        if number % 2:
            return [np.ravel(corners(box)).tolist()]
        packed = pycocotools.mask.encode(np.asfortranarray(d.labels(number) == label))
        return {"size": packed["size"], "counts": packed["counts"].decode()}

    for split in d.splits:
        own = [(name, number) for each, name, number in d.each() if each == split]
        for name, number in own:
            d.image(f"{d.picture_folder}/{name}.jpg", number)
        images = [{"id": n, "file_name": f"{name}.jpg", "height": HEIGHT, "width": WIDTH} for name, n in own]
        objects = [
            {"image_id": n, "category_id": 7 * label, "segmentation": outline(n, label, d.boxes(n)[kind])}
            for _, n in own
            for label, kind in enumerate(d.names, 1)
        ]
        kinds = [{"id": 7 * label, "name": name} for label, name in enumerate(d.names, 1)]
        content = {"images": images, "annotations": objects, "categories": kinds}
        d.put(f"annotations/{d.mask_folder}_{split}.json", content)


def labelme(d):
    for split, name, number in d.each():
        d.image(f"{split}/{name}.jpg", number)
        inside = {kind: (x, y, width - 1, height - 1) for kind, (x, y, width, height) in d.boxes(number).items()}
        shapes = [{"label": kind + " " * (number % 2), "points": corners(box)} for kind, box in inside.items()]
        content = {"shapes": shapes, "imagePath": f"{name}.jpg", "imageHeight": HEIGHT, "imageWidth": WIDTH}
        d.put(f"{split}/{name}.json", content)


def yolo(d):
    for split, name, number in d.each():
        d.image(f"{split}/images/{name}.jpg", number)
        outlines = [np.ravel(np.divide(corners(box), (WIDTH, HEIGHT))) for box in d.boxes(number).values()]
        d.lines(f"{split}/labels/{name}.txt", [" ".join(map(str, [n, *x])) for n, x in enumerate(outlines)])
    d.lines(
        "data.yaml",
        [f"train: ../{d.splits[0]}/images", f"val: ../{d.splits[1]}/images", f"names: {json.dumps(d.names)}"],
    )


def cityscapes(d):
    """Its classes are its own: the background is road, and the first name is car."""
    for split, name, number in d.each():
        split = ("train", "val")[d.splits.index(split)]
        d.image(f"leftImg8bit/{split}/town/{name}_leftImg8bit.png", number)
        d.put(f"gtFine/{split}/town/{name}_gtFine_labelIds.png", np.uint8([7, 26, 24, 23, 21])[d.labels(number)])


def pets(d):
    for _, name, number in d.each():
        d.image(f"images/{name}.jpg", number)
        trimap = np.uint8(2 - (d.labels(number) > 0))
        trimap[VOID_BAND] = 3
        d.put(f"annotations/trimaps/{name}.png", trimap)
    d.split_lists("annotations/{}.txt", lambda name: f"{name} 1 1 1", names=("trainval", "test"))


WITH_VOID = [folders, split_folders, lists, voc, sbd]
WRITERS = [*WITH_VOID, roboflow, cvat, supervisely, per_class, coco, labelme, yolo, cityscapes, pets]

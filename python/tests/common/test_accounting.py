"""A set is read right, or refused with the cause; and every file that is not used is in a note."""

import contextlib
import json
import re
import shutil
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pycocotools.coco
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import data_sets
import ecaffe
from data_sets import VOID_BAND, WITH_VOID, WRITERS, Described
from ecaffe.datasets import classes
from ecaffe.datasets.categories import open_categories
from ecaffe.datasets.labelled_pixels import VOID
from ecaffe.datasets.layouts.layout import Choices
from ecaffe.datasets.segmentation import open_segmentations

NAMES = [
    "crate",
    "Plank",
    '12" pipe',
    "C#",
    "#2 bolt",
    "3D printer",
    "lane 2",
    "no",
    "007",
    "道路",
    "a-b",
    "shapes",
    "=x",
]
OWN_CLASSES = {
    data_sets.cityscapes: lambda d: ["road", "car", "person", "sky", "vegetation"],
    data_sets.pets: lambda d: ["background", *["pet"] * 4],
}


def named_pixels(data, pair):
    """Each pixel's class, by its name."""
    labels = data.load(pair)[1]
    return np.where(labels == VOID, "(void)", np.array(data.classes)[labels])


def assert_read_right(data, d, writer, pairs):
    names = OWN_CLASSES.get(writer, lambda d: ["ground" if d.void == 0 else "background", *d.names])(d)
    for pair in pairs:
        wanted = np.array(names, object)[d.labels(int(pair[0].stem.split("_")[0][1:]))]
        if d.void is not None or writer is data_sets.pets:
            wanted[VOID_BAND] = "(void)"
        assert (named_pixels(data, pair) == wanted).all()


@pytest.mark.parametrize("writer", WRITERS)
@settings(max_examples=20)
@given(st.data())
def test_a_set_reads_back_with_the_same_pixels_for_each_name_however_it_was_saved(writer, data):
    def one_of(*values):
        return data.draw(st.sampled_from(values))

    with tempfile.TemporaryDirectory() as folder:
        names = data.draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True))
        d = Described(
            root=Path(folder, one_of("", "unpacked/My set")),
            names=names,
            picture_folder=one_of("images", "img_dir", "IMG", "photos", "Frames 2", "RawData"),
            mask_folder=one_of("masks", "ann_dir", "Labels", "truth", "test_tubes", "stuff"),
            ending=one_of("", "_mask", "_lab", "-GT", ".seg", "_labelIds"),
            void=one_of(None, 255, 0, len(names) + 1, 200) if writer in WITH_VOID else None,
            splits=one_of(("train", "val"), ("training", "validation"), ("Train", "Test"), ("train", "valid")),
        )
        writer(d)
        told = d.void if d.void in (0, 200) else None
        found = open_segmentations(folder, void=told)
        assert len(found.train) == 4 and [image.stem[:2] for image, _ in found.val] == ["p4"]
        assert "no val split" not in " ".join(found.notes)
        assert_read_right(found, d, writer, found.train + found.val)
        assert writer is data_sets.supervisely or not [note for note in found.notes if "Not used" in note]

        # A model has the classes in another order, and one more.
        order = data.draw(st.permutations([*found.classes, "extra"]))
        scored = open_segmentations(folder, order, told, val_only=True)
        assert_read_right(scored, d, writer, scored.val)


@pytest.mark.parametrize("writer", WRITERS)
def test_every_file_that_is_not_used_is_counted(here, writer):
    writer(d := Described(Path("set")))
    d.put("README.md", "Hello")
    d.put("more/clip.mp4", "not really")
    d.image("more/loose.png", 0)
    d.put(".DS_Store", "hidden")
    notes = [note for note in open_segmentations("set").notes if "Not used" in note and "repeat the" not in note]
    assert sum(int(note.split(": ")[1].split()[0]) for note in notes) == 3


def notes_of(*args, **options):
    return " ".join(open_segmentations("set", *args, **options).notes)


def test_masks_of_several_values_are_never_one_classs_stencil(here):
    data_sets.folders(d := Described(Path("set"), ending="_lab"))
    Path("set/classes.txt").unlink()
    assert open_segmentations("set").classes == ["class 0", "class 1", "class 2"]
    for split, name, number in d.each():
        d.put(f"masks/{split}/{name}_inst.png", 3 * d.labels(number))
    with pytest.raises(ecaffe.EcaffeError, match="--mask-ending=_inst or --mask-ending=_lab"):
        open_segmentations("set")
    assert "4 of the files in set/masks/train" in notes_of(choices=Choices(mask_ending="_lab"))


def test_masks_that_each_hold_another_single_class_are_no_stencils(here):
    d = Described(Path("set"))
    for split, name, number in d.each():
        d.image(f"images/{split}/{name}.png", number)
        d.put(f"masks/{split}/{name}_lab.png", np.uint8(d.labels(number) > 0) * (1 + number % 2))
    assert len(open_segmentations("set").classes) == 3


def test_numbered_strokes_are_one_class_unless_they_are_listed_as_classes(here):
    data_sets.per_class(d := Described(Path("set"), names=["leaf-0", "leaf-1"], ending="_"))
    assert open_segmentations("set").classes == ["background", "leaf"] and "strokes of one class" in notes_of()
    d.class_file()
    assert open_segmentations("set").classes == ["background", "leaf-0", "leaf-1"]


def test_two_readings_are_named_with_the_flags_that_choose_and_a_run_keeps_the_choice(cli, here, tiny_backbone):
    data_sets.folders(Described(Path("set")))
    shutil.copytree("set/masks", "set/labels")
    code, printed = cli("inspect", "--data", "set")
    assert code == 2 and "--mask-folder masks or --mask-folder labels" in printed
    training = "--backbone", tiny_backbone, "--steps", 1, "--crop", 32, "--mask-folder", "set/labels"
    assert cli("train", "segment", "--data", "set", "-o", "run", *training)[0] == 0
    assert "mask_folder" in Path("run/train.prototxt").read_text()
    assert cli("evaluate", "segment", "--model", "run", "--data", "set", "--mask-folder", "labels")[0] == 0


def test_images_that_two_tools_labelled_and_two_sets_in_one_folder_are_not_chosen_between(here):
    data_sets.yolo(d := Described(Path("all/set")))
    for split, name, number in d.each():
        d.put(f"{split}/masks/{name}.png", d.labels(number))
    with pytest.raises(ecaffe.EcaffeError, match="--layout yolo or --layout folders"):
        open_segmentations("all/set")
    assert "YOLO" in ecaffe.inspect_data("all/set", layout="yolo").layout
    data_sets.voc(Described(Path("both/2007")))
    data_sets.voc(Described(Path("both/2012")))
    with pytest.raises(ecaffe.EcaffeError, match="two data sets, both/2007 and both/2012"):
        open_segmentations("both")


def test_yolos_boxes_beside_masks_are_only_noted_and_alone_are_refused(here):
    data_sets.yolo(d := Described(Path("set")))
    for split, name, number in d.each():
        d.put(f"{split}/labels/{name}.txt", "0 0.5 0.5 0.1 0.1\n")
        d.put(f"{split}/masks/{name}.png", d.labels(number))
    assert "4 of the files in set/train/labels" in notes_of()
    with pytest.raises(ecaffe.EcaffeError, match="boxes, and have no outlines"):
        open_segmentations("set", choices=Choices(layout="yolo"))


def test_a_run_that_began_before_two_readings_were_an_error_resumes(here, tiny_backbone):
    data_sets.folders(Described(Path("set")))
    ecaffe.train("segment", "set", "run", backbone=tiny_backbone, steps=1, crop=32)
    shutil.copytree("set/masks", "set/labels")
    assert ecaffe.train("segment", "set", "run", backbone=tiny_backbone, steps=1, crop=32).weights.exists()


def test_folders_of_images_and_masks_are_not_taken_for_two_classes_nor_two_classes_for_them(here):
    data_sets.folders(Described(Path("set"), picture_folder="left", mask_folder="right"))
    for task in (None, "segment", "classify"):
        with pytest.raises(ecaffe.EcaffeError, match="give --picture-folder left --mask-folder right"):
            ecaffe.inspect_data("set", task=task)
    d = Described(Path("kinds"))
    for number in range(10):
        d.image(f"{('cat', 'dog')[number % 2]}/{number // 2}.png", number)
    d.put("cat/notes.txt", "Hello")
    assert ecaffe.inspect_data("kinds").classes == ["cat", "dog"]
    assert "1 of the files in kinds/cat" in open_categories("kinds").notes[-1]


def test_names_that_may_start_at_0_or_at_1_are_never_shifted_in_silence(here):
    data_sets.folders(d := Described(Path("set"), void=0))
    with pytest.raises(ecaffe.EcaffeError, match="write 'background' as the first line.*--void 3 or --void 0"):
        open_segmentations("set")
    d.lines("classes.txt", ["ground", "crate", "plank", "never seen"])
    with pytest.raises(ecaffe.EcaffeError, match="label 0 or of label 1. Number its lines"):
        open_segmentations("set", void=0)
    Path("set/classes.txt").unlink()
    rows = [f"{label}\t0.1\t5\t2\t{name}, synonym" for label, name in enumerate(["ground", *d.names], 1)]
    d.lines("objectInfo150.txt", ["Idx\tRatio\tTrain\tVal\tName", *rows])
    data = open_segmentations("set")
    assert_read_right(data, d, data_sets.folders, data.val)


def test_a_model_that_was_trained_with_0_as_void_scores_its_set_as_it_was_read(here, tiny_backbone):
    data_sets.folders(d := Described(Path("set"), void=0))
    ecaffe.train("segment", "set", "run", backbone=tiny_backbone, steps=1, crop=32, void=0)
    scores = ecaffe.evaluate("segment", "run", "set")
    assert scores.classes == ["void", "ground", "crate", "plank"]
    assert [sum(row) for row in scores.confusion] == [0, *np.bincount(d.stored(4).ravel())[1:]]


def test_a_class_that_only_one_side_has_is_reported_and_other_names_are_matched_by_number(here):
    data_sets.cvat(d := Described(Path("set"), names=["traffic light", "plank"]))
    data = open_segmentations("set", ["background", "sky", "Traffic_Light"], val_only=True)
    assert (data.load(data.val[0])[1] == np.array([0, 2, VOID])[d.labels(4)]).all()
    assert "count for nothing: 'plank'" in data.notes[0] and "does not have these classes: 'sky'" in data.notes[1]
    data_sets.folders(Described(Path("other")))
    assert "'crate' as 'Kiste'" in open_segmentations("other", ["background", "Kiste", "Brett"]).notes[0]


@pytest.mark.parametrize(
    "lines, names, noted",
    [
        (["name", "a", "b", "c"], ["a", "b", "c"], "a heading"),
        (['"name"', "b", "c"], ["name", "b", "c"], None),
        (["1 lane", "2 lanes", "3 lanes"], ["1 lane", "2 lanes", "3 lanes"], "part of the names"),
        (["1 way", "2 lanes", "3 paths"], ["1 way", "2 lanes", "3 paths"], "part of the names"),
        (["1 a", "2 b"], ["background", "a", "b"], "as labels"),
        (["# remark", "a", "#1", " b  c "], ["a", "#1", "b c"], "a class"),
        (["#remark", "a", "b", "c"], ["a", "b", "c"], "a comment"),
        (["a", '"12"" pipe, bent"', 'the "best"'], ["a", '12" pipe, bent', 'the "best"'], None),
        (["a", "b\x1b[2J", "c"], ["a", "b\\x1b[2J", "c"], None),
    ],
)
def test_names_keep_their_digits_quotes_and_marks_and_a_guess_is_noted(here, lines, names, noted):
    data_sets.folders(d := Described(Path("set")))
    d.lines("classes.txt", lines)
    data = open_segmentations("set")
    assert data.classes == names and (noted in data.notes[0] if noted else not data.notes)
    assert classes.read(Path("set/classes.txt")).path.name == "classes.txt"


def test_a_name_in_another_encoding_is_spelled_out_and_the_report_is_written(here, tiny_backbone):
    data_sets.labelme(Described(Path("set"), names=["road"]))
    for path in Path("set").rglob("*.json"):
        path.write_bytes(path.read_bytes().replace(b"road", "Straße".encode("latin-1")))
    result = ecaffe.compare("segment", "set", "out", backbone=tiny_backbone, steps=1, crop=32, output_stride=16)
    assert "Stra\\xdfe" in Path("out/report.html").read_text() and "not UTF-8" in " ".join(result.notes)


def edit_json(path, change):
    content = json.loads(Path(path).read_text())
    change(content)
    Path(path).write_text(json.dumps(content))


@pytest.mark.parametrize(
    "outline",
    [
        [[3.2, 4.7, 20.5, 3.1, 25, 19.9, 9, 15], [27, 1, 31, 1, 31, 6]],
        [{"size": [24, 32], "counts": [100, 50, 618]}, {"size": [24, 32], "counts": [700, 68]}],
        {"size": [24, 32], "counts": [100, 50, 618]},
    ],
)
def test_an_outline_is_drawn_as_pycocotools_draws_it(here, outline):
    data_sets.coco(Described(Path("set"), names=["crate"]))
    edit_json("set/annotations/masks_val.json", lambda x: x["annotations"][0].update(segmentation=outline, id=1))
    theirs = pycocotools.coco.COCO("set/annotations/masks_val.json")
    data = open_segmentations("set")
    assert (data.load(data.val[0])[1] == theirs.annToMask(theirs.anns[1])).all()


def test_what_coco_yolo_and_cvat_leave_unlabelled_is_a_note(here):
    data_sets.coco(Described(Path("set")))
    spare = [{"image_id": 0, "category_id": 7, "segmentation": []}, {"image_id": 99, "category_id": 7}]
    edit_json("set/annotations/masks_train.json", lambda content: content["annotations"].extend(spare))
    assert "no outline: 1 annotation in" in notes_of() and "no listed image: 1 annotation in" in notes_of()
    shutil.rmtree("set")
    data_sets.yolo(d := Described(Path("set")))
    d.put("train/labels/p0.txt", "0 0.5 0.5 0.1 0.1\n")
    Path("set/train/labels/p1.txt").unlink()
    assert "boxes with no outline: 1 object" in notes_of() and "no labels: 1 image" in notes_of()
    shutil.rmtree("set")
    data_sets.cvat(d)
    Path("set/SegmentationClass/p0.png").unlink()
    d.put("ImageSets/Segmentation/test.txt", "\n")
    assert "frames with no mask: 1 of" in notes_of() and "test.txt lists no image" in notes_of()


def test_an_empty_list_of_training_images_is_named(here):
    data_sets.voc(d := Described(Path("set")))
    d.put("ImageSets/Segmentation/train.txt", "")
    with pytest.raises(ecaffe.EcaffeError, match="no image to train on.*train.txt lists no image"):
        open_segmentations("set")


@pytest.mark.parametrize("writer", [data_sets.voc, data_sets.coco, data_sets.labelme, data_sets.per_class])
@pytest.mark.parametrize("as_stored", [False, True])
def test_a_image_that_exif_turns_lies_as_its_labels_do_in_every_layout(here, writer, as_stored):
    writer(Described(Path("set")))
    (path,) = [x for x in Path("set").rglob("p4.*g") if Image.open(x).mode == "RGB"]
    upright, exif = np.zeros((24, 32, 3), np.uint8), Image.Exif()
    upright[:8, :8], exif[274] = 255, 6
    Image.fromarray(upright if as_stored else np.rot90(upright)).save(path, exif=exif)
    data = open_segmentations("set")
    assert np.abs(data.load(data.val[0])[0] - upright.astype(int)).mean() < 5
    assert ("as they are stored" in " ".join(data.notes)) == as_stored


@pytest.mark.parametrize(
    "writer, path, change, message",
    [
        (data_sets.coco, "annotations/masks_val.json", lambda x: x["images"][0].update(width=9e7), "made for 24x9000"),
        (data_sets.labelme, "val/p4.json", lambda x: x.update(imageHeight="9999"), "made for 9999x32"),
        (data_sets.labelme, "val/p4.json", lambda x: x["shapes"][0]["points"].append([1e6, 0]), "far outside"),
    ],
)
def test_sizes_and_points_are_held_to_the_image_before_anything_is_drawn(here, writer, path, change, message):
    writer(Described(Path("set")))
    edit_json(f"set/{path}", change)
    with pytest.raises(ecaffe.EcaffeError, match=message):
        open_segmentations("set")


@pytest.mark.parametrize("name", ["a\0.jpg", "\ud800.jpg", "x" * 5000, ""])
def test_a_name_that_no_file_can_have_is_a_missing_file(here, name):
    data_sets.coco(Described(Path("set")))
    edit_json("set/annotations/masks_train.json", lambda content: content["images"][1].update(file_name=name))
    with pytest.raises(ecaffe.EcaffeError, match="1 files cannot be used"):
        open_segmentations("set")


def test_a_chunk_that_claims_gigabytes_takes_none(here):
    data_sets.folders(Described(Path("set")))
    mask = Path("set/masks/val/p4.png")
    mask.write_bytes(re.sub(b"(?s)....IDAT", b"\xff\0\0\0IDAT", mask.read_bytes()))
    tracemalloc.start()
    with contextlib.suppress(ecaffe.EcaffeError):
        open_segmentations("set")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**8

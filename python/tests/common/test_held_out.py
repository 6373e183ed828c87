"""What is scored was not trained on, nor is it a neighbouring frame or a copy of what was."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ecaffe
from ecaffe import images
from ecaffe.datasets import blocks
from ecaffe.datasets.categories import open_categories
from ecaffe.datasets.segmentation import open_segmentations
from ecaffe.training.hyperparameters import sided_classes


def write_pair(name, number, labels=(0, 1), folder="set"):
    images.write(f"{folder}/images/{name}.png", np.random.default_rng(number).integers(0, 256, (32, 32, 3), np.uint8))
    images.write(f"{folder}/masks/{name}.png", np.resize(np.uint8(labels), (32, 32)))


def stems(items):
    return {item[0].stem for item in items}


def test_each_video_gives_its_last_frames(here):
    for number in range(1, 21):
        write_pair(f"north_{number}", number)
    for number in range(1, 11):
        write_pair(f"south_{number}", 100 + number)
    expected = {"north_17", "north_18", "north_19", "north_20", "south_9", "south_10"}
    assert stems(open_segmentations("set").val) == expected


@given(st.lists(st.frozensets(st.integers(0, 5), min_size=1, max_size=2), min_size=2, max_size=20), st.integers(1, 19))
def test_a_hold_out_leaves_every_class_an_image(classes, count):
    items = [(Path(f"{index}.png"), own) for index, own in enumerate(classes)]
    chosen = blocks.choose(items, count, lambda item: item[1])
    kept = [own for index, own in enumerate(classes) if index not in chosen]
    assert len(chosen) <= count
    assert frozenset().union(*kept) == frozenset().union(*classes)
    assert blocks.in_ranges(blocks.as_ranges(chosen), len(items)) == chosen


def test_the_only_mask_of_a_class_is_trained_on(here):
    for number in range(10):
        write_pair(f"{number}", number, (0, 2) if number == 9 else (0, 1))
    assert stems(open_segmentations("set").val) == {"8"}


def test_a_copy_of_a_training_image_is_not_scored(here):
    for number in range(6):
        write_pair(f"{'train' if number < 4 else 'val'}/{number}", number)
    for kind in ("images", "masks"):
        shutil.copy(f"set/{kind}/train/1.png", f"set/{kind}/val/other name.png")
    data = open_segmentations("set")
    assert stems(data.val) == {"4", "5"}
    assert "1 images are in both train and val" in " ".join(data.notes)


def test_a_classifier_holds_out_a_share_of_each_class(here):
    for number in range(15):
        name = "cat" if number < 10 else "dog"
        images.write(f"pets/{name}/{number}.png", np.full((8, 8, 3), number, np.uint8))
    assert stems(open_categories("pets").val) == {"8", "9", "14"}


@pytest.fixture
def trained(here, tiny_backbone):
    for number in range(10):
        write_pair(f"{number}", number)
    Path("set/classes.txt").write_text("background\ncat\n")
    ecaffe.train("segment", "set", "run", backbone=tiny_backbone, steps=1, crop=32)


def images_scored(model, data, **options):
    return np.sum(ecaffe.evaluate("segment", model, data, **options).confusion) / 32**2


def test_evaluate_scores_every_image_that_was_not_trained_on(trained):
    assert images_scored("run", "set") == 2
    for number in range(7):
        write_pair(f"{number}", 50 + number, folder="test")
    assert images_scored("run", "test") == 7
    for number in range(5):
        write_pair(f"new_{number}", 70 + number)
    assert images_scored("run", "set") == 2 + 5


def test_an_export_knows_the_split_of_its_training(trained):
    ecaffe.export("run", None, "model.onnx", size=32)
    assert images_scored("model.onnx", "set") == 2


def test_classes_of_other_names_are_matched_by_number_only_when_asked(trained):
    for number in range(3):
        write_pair(f"{number}", 50 + number, folder="test")
    Path("test/classes.txt").write_text("background\nKatze\n")
    with pytest.raises(ecaffe.EcaffeError, match="'Katze' as 'cat'.*--by-number"):
        ecaffe.evaluate("segment", "run", "test")
    assert images_scored("run", "test", by_number=True) == 3


def test_names_with_no_background_do_not_make_the_last_class_ignored(here):
    for number in range(5):
        write_pair(f"{number}", number, (0, 1, 2))
    Path("set/classes.txt").write_text("cat\ndog\n")
    with pytest.raises(ecaffe.EcaffeError, match="write 'background' as the first line"):
        open_segmentations("set")


def test_camvid_needs_no_flag(test_data):
    summary = ecaffe.inspect_data(test_data / "data/camvid")
    assert summary.classes[0] == "sky"
    assert summary.void == 11


@pytest.mark.parametrize(
    "names, sided",
    [
        (["background", "left lung", "Right_Lung"], ["left lung", "Right_Lung"]),
        (["TurnLeft", "stop"], ["TurnLeft"]),
        (["l_eye", "r_eye", "nose"], ["l_eye", "r_eye"]),
        (["bright spot", "leftover", "size L"], []),
    ],
)
def test_classes_that_a_mirror_would_swap_are_known_by_their_names(names, sided):
    assert sided_classes(names) == sided

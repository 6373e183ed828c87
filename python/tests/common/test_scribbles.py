"""Masks that may be scribbles, whose blank value must never be learnt as a class unless the user says so."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ecaffe
from ecaffe import images
from ecaffe.datasets.labelled_pixels import VOID
from ecaffe.datasets.segmentation import open_segmentations

SIDE = 96


def save(mask, class_file=None):
    for number in range(3):
        images.write(f"set/images/{number}.png", np.random.default_rng(number).integers(0, 256, mask.shape, np.uint8))
        images.write(f"set/masks/{number}.png", mask)
    if class_file:
        Path("set/classes.txt").write_text(class_file)


def strokes(count=2, width=2, blank=0, labels=(1, 2)):
    mask = np.full((SIDE, SIDE), blank, np.uint8)
    for number in range(count):
        mask[4 + 20 * number :][:width, 8:80] = labels[number % 2]
    return mask


def names_of_pixels(data):
    labels = data.load(data.train[0])[1]
    return np.where(labels == VOID, "", np.array(data.classes)[labels])


@pytest.mark.parametrize(
    "class_file, names",
    [
        (None, ("class 1", "class 2")),
        ("ground\ncell\n", ("ground", "cell")),
        ("background\ncell\n", ("background", "cell")),
        ("1, ground\n2, cell\n", ("ground", "cell")),
        ("1, background\n2, cell\n", ("background", "cell")),
    ],
)
def test_an_undeclared_0_stops_and_the_flag_that_is_named_makes_it_unlabelled(cli, here, class_file, names):
    mask = strokes()
    save(mask, class_file)
    code, printed = cli("inspect", "--data", "set")
    assert code == 2
    assert "scribbles" in printed.partition("--void 0")[0]
    assert "write 'background'" not in printed.partition("--void 0")[0]
    data = open_segmentations("set", void=0)
    assert (names_of_pixels(data) == np.array(["", *names])[mask]).all()
    assert "classes: 2," in data.summary.text()
    assert data.classes[0] != "background"
    assert "another --void" not in " ".join(data.notes)


def test_a_plain_list_with_a_class_that_has_no_stroke_yet_stops(here):
    mask = strokes()
    save(mask, "ground\ncell\nnucleus\n")
    with pytest.raises(ecaffe.EcaffeError, match="'0, unlabelled', '1, ground'.*'0, ground'"):
        open_segmentations("set")
    save(mask, "0, unlabelled\n1, ground\n2, cell\n3, nucleus\n")
    assert (names_of_pixels(open_segmentations("set")) == np.array(["", "ground", "cell"])[mask]).all()


@pytest.mark.parametrize(
    "mask, class_file, blank",
    [
        (strokes(labels=(100, 200)), "100, ground\n200, cell\n", 0),
        (strokes(blank=2, labels=(0, 1)), None, 2),
    ],
)
def test_other_values_stop_too(here, mask, class_file, blank):
    save(mask, class_file)
    with pytest.raises(ecaffe.EcaffeError, match=f"--void {blank}.*--classes 3"):
        open_segmentations("set")
    assert ((names_of_pixels(open_segmentations("set", void=blank)) == "") == (mask == blank)).all()
    assert (names_of_pixels(open_segmentations("set", classes=3)) != "").all()


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(2, 5), st.integers(1, 5))
def test_strokes_of_any_width_stop(here, count, width):
    save(strokes(count, width))
    with pytest.raises(ecaffe.EcaffeError, match="scribbles"):
        open_segmentations("set")


def nested():
    mask = np.zeros((SIDE, SIDE), np.uint8)
    mask[10:30, 10:30] = 1
    mask[15:25, 15:25] = 2
    return mask


def two_large_boxes():
    mask = np.zeros((SIDE, SIDE), np.uint8)
    mask[10:36, 10:36] = 1
    mask[50:76, 50:76] = 2
    return mask


@pytest.mark.parametrize(
    "mask, class_file, classes",
    [
        (strokes(labels=(1, 1)), None, None),  # cracks
        (nested(), None, None),
        (two_large_boxes(), None, None),
        (strokes(), None, 3),
        (strokes(), "road\ncrack\njoint\n", 3),
        (strokes(), "0, road\n1, crack\n2, joint\n", None),
        (strokes(), "background\ncrack\njoint\n", None),
        (strokes(), "0, background\n1, crack\n2, joint\n", None),
    ],
)
def test_0_stays_a_class_where_the_masks_are_no_scribbles_or_the_user_says_so(here, mask, class_file, classes):
    save(mask, class_file)
    data = open_segmentations("set", classes)
    assert (data.load(data.train[0])[1] == mask).all()

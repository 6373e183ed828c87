"""A run stores what it read of its data set, and never depends on reading it the same way again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import data_sets
import ecaffe
from data_sets import Described
from ecaffe import images
from ecaffe.paper.age.task import Age
from ecaffe.tasks.classify import Classify
from ecaffe.tasks.segment.task import Segment
from ecaffe.training.run import Run

ODD_CLASSES = Path(__file__).parents[1] / "stored_odd_classes"  # as release 0.2.0 trained and scored them


@pytest.fixture
def train(here, tiny_backbone):
    def run(out, steps, task="segment", data="set", **options):
        return ecaffe.train(task, data, out, backbone=tiny_backbone, steps=steps, batch=4, crop=32, **options)

    return run


def lose_the_readers(monkeypatch):
    for task in (Segment, Classify, Age):
        monkeypatch.setattr(task, "open", lambda *_, **__: pytest.fail("the set was read again"))


def assert_needs_no_reader(train, monkeypatch, task, **options):
    train("stored", 1, task, **options)
    shutil.copytree("stored", "read again")
    Run("read again").data.unlink()
    expected_weights = train("read again", 2, task, **options).weights.read_bytes()
    Run("read again").data.unlink()
    expected_scores = ecaffe.evaluate(task, "read again", "set", **options)

    lose_the_readers(monkeypatch)
    shutil.move("set", "moved")
    assert train("stored", 2, task, "moved", **options).weights.read_bytes() == expected_weights
    scores = ecaffe.evaluate(task, "stored", "moved", **options)
    assert scores.metrics == expected_scores.metrics
    assert scores.confusion == expected_scores.confusion
    assert str(Path.cwd()) not in Run("stored").data.read_text()


@pytest.mark.parametrize("name", "split_folders voc sbd roboflow cvat per_class coco labelme cityscapes".split())
def test_a_segmenter_trains_on_and_is_scored_with_no_reader(train, monkeypatch, name):
    getattr(data_sets, name)(Described(Path("set")))
    assert_needs_no_reader(train, monkeypatch, "segment")


@pytest.mark.parametrize("task, folder, options", [("classify", "rooms", {}), ("age", "faces", {"mtcnn": "none"})])
def test_the_other_tasks_need_no_reader(train, monkeypatch, labelled, task, folder, options):
    shutil.copytree(labelled / folder, "set")
    assert_needs_no_reader(train, monkeypatch, task, **options)


def add_an_image(described):
    for path in list(Path("set").rglob("p0.*")):
        shutil.copy(path, path.with_stem("new"))


@pytest.mark.parametrize(
    "change, options, complaint",
    [
        (add_an_image, {}, "training images or labels changed"),
        (lambda d: d.put(next(Path("set").rglob("masks/**/p0.png")).resolve(), d.labels(1)), {}, "or labels changed"),
        (lambda d: d.put("classes.txt", "background\nbox\nplank\n"), {}, "classes was"),
        (lambda d: None, {"void": 2}, "void was"),
    ],
)
def test_a_change_of_the_set_is_noticed(train, change, options, complaint):
    described = Described(Path("set"))
    data_sets.folders(described)
    train("run", 1)
    change(described)
    with pytest.raises(ecaffe.EcaffeError, match=complaint):
        train("run", 2, **options)


def test_a_run_inside_its_set_and_a_readme_change_nothing(train, monkeypatch):
    data_sets.folders(Described(Path("set")))
    train("set/runs/first", 1)
    Path("set/README.md").write_text("Crates.")
    lose_the_readers(monkeypatch)
    train("set/runs/first", 2)
    assert Run("set/runs/first").finished_steps == 2


def test_a_corrected_val_mask_is_scored_as_it_is_now(train):
    described = Described(Path("set"))
    data_sets.folders(described)
    train("run", 1)
    described.put(next(Path("set").rglob("masks/**/p4.png")).resolve(), 0 * described.labels(4))
    confusion = ecaffe.evaluate("segment", "run", "set").confusion
    assert sum(confusion[0]) == data_sets.HEIGHT * data_sets.WIDTH


@pytest.mark.parametrize("name", ["heading", "ignored", "spaced"])
def test_a_run_of_0_2_0_whose_class_names_are_now_read_otherwise_keeps_its_score_and_trains_on(here, name):
    shutil.copytree(ODD_CLASSES, ".", dirs_exist_ok=True)
    run = Run(f"{name}-run")
    expected = json.loads(Path("expected.json").read_text())[name]
    assert ecaffe.evaluate("segment", run.folder, name).score == pytest.approx(expected)

    options = {"backbone": "deploy.prototxt", "weights": "weights.caffemodel", "batch": 2, "crop": 32, "rate": 0.02}
    ecaffe.train("segment", name, run.folder, steps=41, **options)
    assert run.finished_steps == 41
    assert ecaffe.evaluate("segment", run.folder, name).score == pytest.approx(expected, abs=5)


def test_a_stored_run_trains_on_where_a_new_one_would_ask_whether_the_masks_are_scribbles(train):
    strokes = np.zeros((64, 64), np.uint8)
    strokes[10, 8:50] = 1
    strokes[40, 8:50] = 2
    for number in range(3):
        images.write(f"set/images/{number}.png", np.full((64, 64, 3), 50 * number, np.uint8))
        images.write(f"set/masks/{number}.png", strokes)
    train("run", 1, classes=3)
    Run("run").data.unlink()  # earlier formats have none
    train("run", 2)
    assert Run("run").finished_steps == 2
    with pytest.raises(ecaffe.EcaffeError, match="scribbles"):
        train("new", 1)

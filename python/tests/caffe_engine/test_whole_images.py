"""Classification and age: learning, the scores, and their lists as people save them."""

import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

import ecaffe
from ecaffe import files, images
from ecaffe.datasets import tables
from ecaffe.datasets.categories import open_categories
from ecaffe.paper.age import ages

OPTIONS = {"steps": 100, "crop": 64, "rate": 1e-3}


@pytest.fixture(scope="module")
def rooms(labelled, tiny_backbone, tmp_path_factory):
    out = tmp_path_factory.mktemp("rooms")
    return ecaffe.compare("classify", labelled / "rooms", out, backbone=tiny_backbone, **OPTIONS), out


@pytest.fixture(scope="module")
def faces(labelled, tiny_backbone, tmp_path_factory):
    out = tmp_path_factory.mktemp("faces")
    return ecaffe.compare("age", labelled / "faces", out, backbone=tiny_backbone, aligned=True, **OPTIONS), out


def test_every_net_learns_the_classes_and_the_dense_one_is_equivalent(rooms):
    result, out = rooms
    assert all(scores.score > 85 for scores in result.nets.values()) and (out / "confusion-dpoa.png").exists()
    assert ecaffe.verify(
        out / "dpoa/deploy.prototxt", out / "dense/deploy.prototxt", weights=out / "dpoa/weights.caffemodel"
    ).ok


def test_accuracy_and_confusion_equal_scikit_learns(here, rooms, labelled):
    data = shutil.copytree(labelled / "rooms", "rooms")
    images.write("rooms/Images/red/0.jpg", images.read("rooms/Images/green/1.jpg")[1:])
    names = Path("rooms/TestImages.txt").read_text().split()
    rows = ecaffe.predict("classify", rooms[1] / "dense", [f"rooms/Images/{name}" for name in names]).rows
    truth, said = [name.split("/")[0] for name in names], [row["class"] for row in rows]
    scores = ecaffe.evaluate("classify", rooms[1] / "dense", data)
    assert scores.confusion == metrics.confusion_matrix(truth, said).tolist()
    assert scores.score == pytest.approx(100 * metrics.accuracy_score(truth, said)) and scores.score < 100


def test_age_is_learned_and_mae_and_epsilon_follow_their_formulas(faces, labelled):
    result, out = faces
    assert all(scores.score < 9 for scores in result.nets.values())  # the median would give 18
    report = ecaffe.verify(out / "dpoa/deploy.prototxt", out / "dense/deploy.prototxt")
    assert report.ok and report.blobs[-1].layer == "scores"
    assert "'age' comes from the mean" in " ".join(report.notes)
    cells = [line.split(";") for line in (labelled / "faces/Validation.csv").read_text().split()]
    arrays = [images.read(labelled / "faces/Validation" / name) for name, *_ in cells]
    said = np.array([row["age"] for row in ecaffe.predict("age", out / "dense", arrays, aligned=True).rows])
    mean, deviation = np.array([cell[1:] for cell in cells], float).T
    assert result.nets["dense"].score == pytest.approx(metrics.mean_absolute_error(mean, said), abs=0.05)
    epsilon = np.mean(1 - np.exp(-((said - mean) ** 2) / (2 * deviation**2)))
    assert result.nets["dense"].metrics["epsilon"] == pytest.approx(epsilon, abs=0.01)


def test_old_ages_and_images_without_a_face_are_counted(here, faces, labelled):
    shutil.copytree(labelled / "faces", "faces")
    files.write("faces/Validation.csv", "0.jpg;95\n4.jpg;30\n")
    scores = ecaffe.evaluate("age", faces[1] / "baseline", "faces", mtcnn="none")
    notes = " ".join(scores.notes)
    assert scores.pictures == 2 and list(scores.metrics) == ["mae"]
    assert all(
        text in notes for text in ("1 ages are over 90", "In 2 of 2 images", "not aligned", "'given' in training")
    )


def test_predictions_stay_text_in_a_spreadsheet(cli, here, rooms, labelled):
    shutil.copy(labelled / "rooms/Images/red/0.jpg", name := '=HYPERLINK("x"),é.jpg')
    assert cli("predict", "classify", name, "--model", rooms[1] / "dpoa", "--out", "out")[0] == 0
    header, row = csv.reader(io.StringIO(Path("out/predictions.csv").read_text("utf-8-sig")))
    assert header == ["file", "class", "probability"] and row[:2] == [f"./{name}", "red"]
    assert json.loads(Path("out/predictions.json").read_text())[0]["file"] == name


def test_a_model_or_an_option_of_another_task_is_refused(cli, rooms, labelled):
    for task, extra, cause in (
        ("age", "--aligned", "trained for the task 'classify'"),
        ("classify", "--crf", "no meaning"),
    ):
        code, printed = cli("evaluate", task, "--model", rooms[1] / "dense", "--data", labelled / "faces", extra)
        assert code == 2 and cause in printed


def test_class_folders_give_the_lists_images(here, labelled):
    listed = open_categories(labelled / "rooms")
    for split, items in (("train", listed.train), ("Val", listed.val)):
        for path, _ in items:
            files.write(Path("set", split, path.parent.name, path.name.upper()), path.read_bytes())
    found = open_categories("set")
    assert found.classes == listed.classes == ["blue", "green", "red"]
    assert {(p.stem, label) for p, label in found.val} == {(p.stem, label) for p, label in listed.val}


@pytest.mark.parametrize(
    "text, encoding",
    [
        ("a b.jpg;31.5;4.25\nc.JPG;7;2\n", "utf-8"),
        ("a b.jpg;31,5;4,25\r\n;;\r\n\r\nc.JPG;7;2\r\n", "utf-8-sig"),
        ("Ages, 2015\nfile\tmean age\tstd\na b.jpg\t31,5\t4,25\nc.JPG\t7\t2", "utf-16"),
        ('sep=,\n"a b.jpg","31,5","4,25"\n"c.JPG","7","2"\n', "cp1252"),
        (",stdv,image,age\n0,4.25,a b.jpg,31.5\n1,2,c.JPG,7\n", "utf-8"),
    ],
)
def test_the_age_table_reads_alike_however_it_is_saved(here, text, encoding):
    files.write("Train.csv", text.encode(encoding))
    found = ages.read_ages(Path("Train.csv"), Path("Train"))
    assert found == [(Path("Train/a b.jpg"), 31.5, 4.25), (Path("Train/c.JPG"), 7, 2)]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("a.jpg,31,5,4,25\n", "which column"),
        ("a.jpg,7,2\nb.jpg,31,5,2\n", ":2: the row has 4 cells"),
        ("a.jpg;31\nb.jpg;n/a\n", ":2: .* is not"),
        ("a.jpg;1987\n", ":1: .* from 0 to 150"),
    ],
)
def test_an_ambiguous_age_table_is_refused_with_its_line(here, text, cause):
    files.write("Train.csv", text)
    with pytest.raises(ecaffe.EcaffeError, match=cause):
        ages.read_ages(Path("Train.csv"), Path())


@given(st.floats(-1e9, 1e9), st.sampled_from(".,"))
def test_a_number_reads_back_with_either_decimal_mark(value, mark):
    assert tables.number(repr(value).replace(".", mark)) == value

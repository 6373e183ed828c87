"""`ecaffe.load` gives one kind of model for a run of either engine, and for an ONNX file."""

import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor  # noqa: TID251
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import ecaffe
from basics import assert_close
from ecaffe import images
from marks import slow_if

KINDS = ["caffe", "torch", "frozen"]

STORED = Path(__file__).parents[1]


@pytest.fixture(scope="module", params=KINDS)
def run(request, tmp_path_factory, shapes_data, tiny_backbone, torch_backbones):
    options = {
        "caffe": {"backbone": tiny_backbone, "crop": 64},
        "torch": {"backbone": torch_backbones / "cnn", "engine": "torch", "crop": 64},
        "frozen": {"backbone": torch_backbones / "vit", "freeze": True},
    }[request.param]
    folder = tmp_path_factory.mktemp("run")
    ecaffe.train("segment", shapes_data, folder, steps=3, batch=2, rate=0.01, hold_out=0, **options)
    return folder


def test_a_model_predicts_what_the_command_writes_and_reads_no_file_again(here, run, shapes_data):
    path = shapes_data / "JPEGImages/val_000.jpg"
    (row,) = ecaffe.predict("segment", run, path, "out", probabilities=True).rows
    model = ecaffe.load(shutil.copytree(run, "copy"))
    shutil.rmtree("copy")
    assert model.task == "segment"
    assert model.classes == ecaffe.inspect_data(shapes_data).classes

    with ThreadPoolExecutor(3) as pool:
        predictions = list(pool.map(model.predict, [path, Image.open(path), images.read(path)]))
    for prediction in predictions:
        assert np.array_equal(prediction.labels, Image.open(row["mask"]))
        assert_close(prediction.probabilities, np.load(row["probabilities"]), 1e-6)
        assert_close(prediction.probabilities.sum(0), np.ones((64, 64)))
    assert model.predict(path, probabilities=False).probabilities is None


@pytest.mark.parametrize("run", slow_if(lambda kind: kind == "frozen", KINDS), indirect=True)
def test_an_exported_run_loads_with_its_classes_and_predictions(here, run, shapes_data):
    ecaffe.export(run, None, "model.onnx", size=(64, 64))
    own = ecaffe.load(run)
    exported = ecaffe.load("model.onnx")
    image = images.read(shapes_data / "JPEGImages/val_000.jpg")
    assert exported.classes == own.classes
    assert_close(exported.predict(image).probabilities, own.predict(image).probabilities, 1e-3)
    assert exported.predict(np.hstack([image, image])[:40, :101]).labels.shape == (40, 101)


@pytest.mark.parametrize("task, folder, options", [("classify", "rooms", {}), ("age", "faces", {"aligned": True})])
def test_the_task_is_that_of_the_run(here, labelled, tiny_backbone, task, folder, options):
    ecaffe.train(task, labelled / folder, "run", backbone=tiny_backbone, steps=2, crop=32, hold_out=0, **options)
    path = next((labelled / folder).rglob("*.jpg"))
    (row,) = ecaffe.predict(task, "run", path, **options).rows
    model = ecaffe.load("run", **options)
    prediction = model.predict(path)
    if task == "age":
        assert prediction.age == pytest.approx(row["age"], abs=0.05)
    else:
        assert model.classes[prediction.labels] == row["class"]
        assert prediction.probabilities.max() == pytest.approx(row["probability"], abs=1e-4)


def test_an_import_is_known_for_a_classifier_by_its_output(tiny_backbone):
    model = ecaffe.load(tiny_backbone)
    assert (model.task, model.classes) == ("classify", ["0", "1", "2"])


@pytest.mark.parametrize(
    "name, options, complaint",
    [
        ("deploy.prototxt", {}, "Give a prototxt its weights"),
        ("deploy.prototxt", {"weights": "weights.caffemodel", "tile": 64}, "with task="),
        ("absent.onnx", {}, "no run folder, and no file"),
        (".", {"tile": 64}, "no meaning for the task 'classify'"),
        (".", {"tile": 0}, "tile: 0 is not a whole number"),
    ],
)
def test_a_mistake_is_named(tiny_backbone, name, options, complaint):
    with pytest.raises(ecaffe.EcaffeError, match=complaint):
        ecaffe.load(tiny_backbone / name, **options)


def test_a_predictor_that_0_3_0_pickled_gives_its_values():
    predictor = pickle.loads((STORED / "saved_modules/0.3.0-predictor.pickle").read_bytes())
    image = np.random.default_rng(0).integers(0, 256, (20, 24, 3), np.uint8)
    expected = ecaffe.forward(STORED / "stored/0.3.0/dense.prototxt", STORED / "stored/0.3.0/dense.caffemodel", image)
    assert_close(predictor(image)["fc"], expected["fc"])

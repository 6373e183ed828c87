"""A segmenter from a few images or scribbles, on a frozen backbone."""

import json
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import scipy.ndimage
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import ecaffe
from ecaffe import images
from ecaffe.datasets.labelled_pixels import VOID
from ecaffe.torch.inference.net import Net, read_tensors, write_tensors
from ecaffe.torch.pixel_features import filter_bank
from ecaffe.torch.training import class_shares, pixel_classifier, pixel_samples

COLOURS = np.uint8([[20, 20, 220], [220, 20, 20], [20, 220, 20]])


def drawn(number):
    """Two boxes of class 1, and a line of class 2 that is one pixel wide."""
    labels = np.zeros((40, 56), np.uint8)
    labels[4:14, 3 + number : 15 + number] = labels[4:12, 36:50] = 1
    labels[22 + number, 5:50] = 2
    return COLOURS[labels] + np.random.default_rng(number).integers(0, 30, (40, 56, 3), np.uint8), labels


def label(number, mask=None):
    image, labels = drawn(number)
    images.write(f"set/images/{number}.png", image)
    images.write(f"set/masks/{number}.png", labels if mask is None else mask)
    Path("set/classes.txt").write_text("ground\nbox\nline\n")


@pytest.fixture
def train(here, torch_backbones):
    def run(**options):
        return ecaffe.train(
            "segment", "set", "run", backbone=torch_backbones / "vit", freeze=True, **{"steps": 100} | options
        )

    return run


def assert_labels_a_new_image():
    image, labels = drawn(9)
    found = ecaffe.load("run").predict(image).labels
    assert all((found[labels == each] == each).mean() > 0.9 for each in range(3))


def test_the_filters_are_scipys_away_from_the_border():
    image = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), 6)
    ours = filter_bank.filtered(torch.tensor(image)[None, None])[0, 12:16, 40:-40, 40:-40].numpy()  # of sigma 4

    def derivative(*order):
        return scipy.ndimage.gaussian_filter(image, 4, order=order)[40:-40, 40:-40]

    hessian = np.array([[derivative(2, 0), derivative(1, 1)], [derivative(1, 1), derivative(0, 2)]])
    low, high = np.moveaxis(np.linalg.eigvalsh(hessian.transpose(2, 3, 0, 1)), 2, 0)
    theirs = [derivative(0, 0), 8 * np.hypot(derivative(1, 0), derivative(0, 1)), 32 * high, 32 * low]
    assert all(np.abs(a - b).max() < 0.05 * np.abs(b).max() for a, b in zip(ours, theirs))


@given(st.lists(st.integers(0, 30000), min_size=1, max_size=5), st.integers(0, 99))
def test_every_class_is_among_the_first_pixels_and_no_void_one_is_chosen(areas, seed):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.int16([VOID, *range(len(areas))]), [5, *areas]))
    chosen = pixel_samples.chosen_pixels(labels, rng)
    present = set(np.flatnonzero(areas))
    assert set(labels[chosen[: len(present)]]) == present == set(labels[chosen])
    assert len(set(chosen)) == len(chosen) == min(sum(areas), 20000)


@pytest.mark.parametrize(
    "scores, chosen", [((80, 80, 70), "a"), ((70, 80, 70), "b"), ((71, 71, 70), "c"), ((100, 100, 100), "a")]
)
def test_the_cheapest_of_the_best_is_taken(scores, chosen):
    assert pixel_classifier.cheapest_of_the_best(dict(zip("abc", scores))) == chosen


def test_it_learns_from_all_of_a_few_images_and_after_a_correction_computes_that_one_alone(train, monkeypatch):
    for number in range(3):
        label(number, drawn(number)[1].clip(max=1) if number == 2 else None)
    images.write("set/images/unlabelled.png", drawn(5)[0])
    notes = " ".join(train().notes)
    assert "they have no mask: 1 of" in notes and "mean IoU is" in notes and "Next: ecaffe predict" in notes
    before = json.loads(Path("run/cross-validation.json").read_text())["iou"]
    weights = Path("run/weights.safetensors").read_bytes()

    label(2)
    seen, feature_map = set(), Net.feature_map
    monkeypatch.setattr(Net, "feature_map", lambda net, x: seen.add(float(x.sum())) or feature_map(net, x))
    assert "starts again" in " ".join(train().notes) and len(seen) == 1
    assert json.loads(Path("run/cross-validation.json").read_text())["iou"][2] > before[2] + 10
    assert len(list(Path("run/features").iterdir())) == 3
    assert Path("run/earlier-1/weights.safetensors").read_bytes() == weights and ecaffe.load("run/earlier-1").classes
    assert_labels_a_new_image()
    with pytest.raises(ecaffe.EcaffeError, match="seed was 0"):
        train(seed=1)


def test_thin_strokes_on_one_transparent_layer_are_enough(train):
    layer = np.zeros((40, 56, 4), np.uint8)
    layer[8, 4:14], layer[22, 8:40] = (255, 0, 0, 255), (0, 255, 0, 255)
    layer[[2, 15, 21, 23, 34], 4:50] = 0, 0, 255, 255
    label(0, layer)
    Path("set/classes.txt").write_text("ground #0000ff\nbox #ff0000\nline #00ff00\n")
    assert "Label a second image" in " ".join(train().notes)
    assert_labels_a_new_image()


def test_the_table_keeps_one_row_for_each_mask_in_the_folder(train):
    label(0)
    train()
    for name in ("a", "b", "c", "a"):
        images.write(f"{name}.png", drawn(1)[0])
        Path("out/b.png").unlink(missing_ok=True)
        ecaffe.predict("segment", "run", f"{name}.png", "out")
    lines = Path("out/predictions.csv").read_text().splitlines()
    assert [line.split(",")[0] for line in lines[1:]] == ["c.png", "a.png"]


def test_the_table_keeps_its_rows_after_the_folder_has_moved_and_from_another_working_folder(train, monkeypatch):
    label(0)
    train()
    for name in ("a", "b"):
        images.write(f"{name}.png", drawn(1)[0])
    ecaffe.predict("segment", "run", "a.png", "out")
    Path("out").rename("moved")
    monkeypatch.chdir("set")
    ecaffe.predict("segment", "../run", "../b.png", "../moved")
    rows = json.loads(Path("../moved/predictions.json").read_text())
    assert [row["mask"] for row in rows] == ["../moved/a.png", "../moved/b.png"]
    assert "done already" in " ".join(ecaffe.predict("segment", "../run", "../a.png", "../moved").notes)


def test_the_classes_real_shares_are_found_from_a_classifier_that_saw_them_equally_often():
    rng = np.random.default_rng(0)
    x = rng.normal(2 * (rng.random(50_000) < 0.1))  # class 0 about 0, and a tenth of class 1 about 2
    logits = torch.tensor(np.stack([-(x**2) / 2, -((x - 2) ** 2) / 2], 1))
    shares = class_shares.estimated_shares(logits, torch.tensor([0.5, 0.5]))
    assert shares.tolist() == pytest.approx([0.9, 0.1], abs=0.01)


def test_a_class_that_no_pixel_shows_is_shifted_by_a_bounded_amount():
    shift = class_shares.logit_shift(torch.tensor([[200.0, 0, 0]]), torch.tensor([0.5, 0.5, 0]))
    assert shift.abs().max() < 3


def test_an_output_that_no_stroke_has_taught_is_not_raised_and_moves_no_other():
    logits = torch.randn(500, 3, generator=torch.Generator().manual_seed(0))
    shift = class_shares.logit_shift(logits, torch.tensor([0, 0.3, 0.7]))
    assert shift[0] < 0
    assert shift[1:].tolist() == pytest.approx(class_shares.logit_shift(logits[:, 1:], torch.tensor([0.3, 0.7])))


def with_the_void_output_raised(train):
    """Train on labels from 1, and then let the output for 0 win everywhere."""
    for number in range(2):
        label(number, drawn(number)[1] + 1)
    train(void=0)
    tensors = read_tensors("run/weights.safetensors")
    tensors["head.scores.bias"][0] += 100
    write_tensors(Path("raised.safetensors"), tensors)
    return "raised.safetensors"


@pytest.mark.parametrize("options", [{}, {"tile": 32}, {"crf": True}])
def test_the_ignored_label_is_never_predicted(train, options):
    if "crf" in options:
        pytest.importorskip("pydensecrf")
    image, labels = drawn(9)
    found = ecaffe.load("run", with_the_void_output_raised(train), **options).predict(image)
    assert (found.labels == labels + 1).mean() > 0.9
    assert found.labels.min() == 1
    assert not found.probabilities[0].any()
    assert found.probabilities.sum(0) == pytest.approx(1, abs=1e-5)


def test_a_model_whose_labels_start_at_1_is_scored_on_masks_that_start_at_0(train, cli):
    with_the_void_output_raised(train)
    images.write("full/images/9.png", drawn(9)[0])
    images.write("full/masks/9.png", drawn(9)[1])
    Path("full/classes.txt").write_text("ground\nbox\nline\n")
    with pytest.raises(ecaffe.EcaffeError, match="'ground' in these masks, give --void 255"):
        ecaffe.evaluate("segment", "run", "full")
    assert ecaffe.evaluate("segment", "run", "full", void=255).score > 80
    code, printed = cli("evaluate", "segment", "--model", "run", "--data", "full", "--void", "255")
    assert code == 0
    assert "ground" in printed
    assert "void" not in printed


@pytest.mark.slow
def test_the_export_takes_any_size_and_its_own_scores_never_give_the_ignored_label(train):
    weights = with_the_void_output_raised(train)
    assert "takes this one size" not in " ".join(ecaffe.export("run", weights, "run.onnx").notes)
    image, labels = drawn(9)
    found = ecaffe.load("run.onnx").predict(image).labels
    assert all((found[labels == each] == each + 1).mean() > 0.9 for each in range(3))
    (scores,) = onnxruntime.InferenceSession("run.onnx").run(None, {"data": images.IMAGENET_RGB(image)})
    assert scores.argmax(1).min() == 1


def test_a_class_that_only_the_fifth_band_shows_is_learnt(train):
    for number in (0, 1, 9):
        labels = drawn(number)[1] == 1
        bands = np.random.default_rng(number).integers(0, 100, (5, 40, 56), np.uint16)
        bands[4, labels] += 300
        Path("set/images").mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(f"set/images/{number}.tif", bands, metadata={"axes": "CYX"})
        if number < 9:
            images.write(f"set/masks/{number}.png", np.uint8(labels))
    train()
    assert (ecaffe.load("run").predict("set/images/9.tif").labels == labels).mean() > 0.98


def test_predict_measures_keeps_the_pixel_size_and_goes_on_where_it_stopped(train):
    label(0)
    train()
    image, labels = drawn(1)
    Path("new").mkdir()
    tifffile.imwrite("new/a.tif", image, imagej=True, resolution=(4, 2), metadata={"unit": "um"})
    (first,) = ecaffe.predict("segment", "run", "new", "out").rows
    with tifffile.TiffFile("out/a.mask.tif") as tiff:
        found = tiff.asarray()
        assert (tiff.pages[0].resolution, tiff.imagej_metadata["unit"]) == ((4, 2), "um")
    assert first["box area"] == (found == 1).sum() and (found == labels).mean() > 0.97
    assert first["box objects"] == scipy.ndimage.label(found == 1, np.ones((3, 3)))[1] == 2
    assert Image.open("out/a.overlay.jpg").height > 40  # with its legend

    images.write("new/b.png", np.full_like(image, (120, 20, 120)))
    again = ecaffe.predict("segment", "run", "new", "out")
    assert again.rows[0] == first and "1 of 2 images were done already" in again.notes[-1]
    assert again.rows[1]["uncertainty"] > first["uncertainty"]
    train(steps=101)
    assert "done already" not in " ".join(ecaffe.predict("segment", "run", "new", "out").notes)

import html.parser
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from sklearn import metrics

import ecaffe
from ecaffe import images
from ecaffe.api import exchange
from ecaffe.caffe.graph import prototxt
from ecaffe.caffe.inference.models import PixelModel
from ecaffe.caffe.runtime import caffemodel, devices
from ecaffe.datasets import shapes
from ecaffe.datasets.labelled_pixels import VOID
from ecaffe.datasets.segmentation import open_segmentations
from ecaffe.hub import HubError
from ecaffe.tasks.segment.segmenter import Segmenter
from ecaffe.tasks.segment.task import Segment
from ecaffe.training.comparison import bootstrap
from ecaffe.training.run import Run

HOSTILE = "<script>alert(1)</script>"


def segmenter_of(folder, **options):
    return Segmenter(PixelModel(prototxt.read(Run(folder).net), caffemodel.read(Run(folder).weights)), **options)


@pytest.fixture(scope="module")
def compared(shapes_data, tiny_backbone, tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    data = shutil.copytree(shapes_data, folder / "<b>data")
    (data / "classes.txt").write_text(f"ground\n{HOSTILE}\n[red]square\ntriangle\n")
    options = {"backbone": tiny_backbone, "head": 16, "steps": 150, "crop": 64, "rate": 2e-3}
    return ecaffe.compare("segment", data, folder / "out", **options), folder / "out", data


def test_compare_learns_and_dpoa_is_the_dense_weights_in_the_baselines_net(compared):
    result, out, data = compared
    assert list(result.nets) == ["baseline", "control", "dense", "dpoa"]
    assert all(scores.score > 35 for scores in result.nets.values())  # all ground would give 18
    assert all(gap.interval[0] <= gap.difference <= gap.interval[1] for gap in result.differences)
    starts = [caffemodel.read(Run(out / name).start).layers["conv1"][0] for name in ("control", "dense")]
    assert (starts == caffemodel.read(Run(out / "baseline").weights).layers["conv1"][0]).all()
    assert (
        Run(out / "dpoa").net.read_text() == Run(out / "baseline").net.read_text() != Run(out / "dense").net.read_text()
    )
    dense, dpoa = (caffemodel.read(Run(out / name).weights).layers for name in ("dense", "dpoa"))
    assert all((dense[name][0] == dpoa[name][0]).all() for name in dense.keys() & dpoa.keys())
    assert ecaffe.verify(Run(out / "dpoa").net, Run(out / "dense").net, weights=Run(out / "dpoa").weights).ok
    stored = json.loads((out / "report.json").read_text())["nets"]["dense"]["metrics"]["mean_iou"]
    assert ecaffe.evaluate("segment", out / "dense", data).score == stored


def test_the_report_is_self_contained_and_names_stay_text(compared):
    tags, sources, texts = set(), [], []

    class Reader(html.parser.HTMLParser):
        handle_data = texts.append

        def handle_starttag(self, tag, attributes):
            tags.add(tag)
            sources.extend(value for name, value in attributes if name in ("src", "href"))

    Reader().feed((compared[1] / "report.html").read_text())
    assert HOSTILE in texts and not tags & {"script", "b"} and "img" in tags
    assert sources and all(source.startswith("data:") for source in sources)


def test_evaluate_prints_names_as_they_are(cli, compared):
    code, printed = cli("evaluate", "segment", "--model", compared[1] / "dpoa", "--data", compared[2])
    assert code == 0 and "[red]square" in printed and "mean IoU" in printed


def test_the_metrics_equal_scikit_learns_on_real_masks(test_data):
    data = open_segmentations(test_data / "data/VOC2007", val_only=True)
    data.val = data.val[:12]
    truths = [data.load(pair)[1] for pair in data.val]
    guesses = [np.roll(truth.clip(min=0), 25, 1) + (index == 3) for index, truth in enumerate(truths)]
    guesses = [guess % 21 for guess in guesses]
    answers = iter(guesses)
    scores = Segment().score(lambda _: next(answers), data, lambda *_: None)[0]
    truth, guess = (np.concatenate([a[t != VOID] for a, t in zip(arrays, truths)]) for arrays in (truths, guesses))
    assert None in scores.by_class
    assert scores.metrics["mean_iou"] == pytest.approx(100 * metrics.jaccard_score(truth, guess, average="macro"))
    assert scores.metrics["frequency_weighted_iou"] == pytest.approx(
        100 * metrics.jaccard_score(truth, guess, average="weighted")
    )
    assert scores.metrics["pixel_accuracy"] == pytest.approx(100 * metrics.accuracy_score(truth, guess))
    assert scores.metrics["mean_accuracy"] == pytest.approx(
        100 * metrics.recall_score(truth, guess, labels=np.unique(truth), average="macro")
    )


def test_the_interval_is_paired_and_matches_the_normal_approximation():
    rng = np.random.default_rng(0)
    right, gain = rng.uniform(200, 800, 400), rng.normal(20, 30, 400)
    a, b = (np.stack([100 * hits, np.full(400, 1000)], 1)[..., None] for hits in (right + gain, right))
    half = 1.96 * gain.std() / 20
    assert bootstrap.interval(a, b) == pytest.approx(((gain.mean() - half) / 10, (gain.mean() + half) / 10), abs=0.03)


@pytest.mark.parametrize("name", ["baseline", "dense"])
def test_tiles_give_the_untiled_result(compared, name):
    segmenter = segmenter_of(compared[1] / name)
    image = np.tile(shapes.draw(np.random.default_rng(1), 90)[0], (9, 11, 1))[:777, :941]
    whole, scores = segmenter(image), np.sort(segmenter.model.scores(image), 0)
    decided = scores[-1] - scores[-2] > 1e-4 * np.ptp(scores)  # rounding may turn a tie
    assert len(np.unique(whole)) > 1 and decided.mean() > 0.99
    segmenter.tile, run, sides = 150, segmenter.model.runner.run, []
    segmenter.model.runner.run = lambda batch, advice: sides.extend(batch.shape) or run(batch)
    assert (segmenter(image) == whole)[decided].all()
    assert max(sides) < 500


def test_predict_writes_palette_masks_and_suggests_tiles_before_allocating(cli, here, compared, monkeypatch):
    images.write("in/ünï code.JPG", shapes.draw(np.random.default_rng(2), 1200)[0])
    monkeypatch.setattr(devices, "memory", lambda: 60e6)
    command = ("predict", "segment", "in", "--model", compared[1] / "baseline", "--out")
    code, printed = cli(*command, "out")
    assert code == 2 and "--tile" in printed
    assert cli(*command, "out", "--tile", 200)[0] == 0
    mask, overlay = Image.open("out/ünï code.png"), Image.open("out/ünï code.overlay.jpg")
    assert (mask.mode, mask.size, overlay.width) == ("P", (1200, 1200), 1200)
    assert mask.getpalette()[3:6] == [128, 0, 0]
    assert cli("predict", "segment", "out", "--model", compared[1] / "baseline", "--out", "out")[0] == 2


def test_the_crf_follows_the_edges_of_flat_shapes(compared):
    pytest.importorskip("pydensecrf")
    segmenter = segmenter_of(compared[1] / "baseline", crf=True)
    truth = np.zeros((64, 64), int)
    truth[20:44, 20:44] = 1
    blurred = np.roll(truth, 3, 1) - 0.5
    segmenter.model.scores = lambda _: np.stack([-blurred, blurred]).astype(np.float32)
    assert (segmenter((truth * 200).astype(np.uint8)[..., None].repeat(3, 2)) == truth).all()


def test_an_upsampler_left_at_zero_is_refused(compared):
    run = Run(compared[1] / "baseline")
    weights = caffemodel.read(run.weights)
    weights.layers["upscore16"] = [0 * weights.layers["upscore16"][0]]
    with pytest.raises(ecaffe.EcaffeError, match="'upscore16'.*black"):
        PixelModel(prototxt.read(run.net), weights)


@pytest.mark.parametrize("hub", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_demo_runs_with_and_without_the_hub(cli, here, monkeypatch, request, hub):
    def unreachable(source):
        raise HubError(source)

    if hub:
        request.getfixturevalue("resnet18")
    else:
        monkeypatch.setattr(exchange, "import_model", lambda *_: unreachable("hub"))
    code, printed = cli("demo", "--steps", 3)
    assert code == 0 and "equivalent at" in printed and ("cannot be reached" in printed) != hub
    assert Path("ecaffe-demo/response.jpg").exists() and Path("ecaffe-demo/features/cat.features.jpg").exists()
    for line in printed.split("Try next:")[1].splitlines()[1:4]:
        assert cli(*line.split()[1:])[0] == 0

"""The scripts from the downloads to the tables, on tiny sets that are served from loopback."""

import hashlib
import io
import json
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import ecaffe
from basics import save
from ecaffe import files
from ecaffe.caffe.nets import vgg
from ecaffe.caffe.runtime import caffemodel
from ecaffe.datasets import download, masks
from ecaffe.paper import plan
from ecaffe.paper.experiment import Experiment
from ecaffe.paper.sources import SOURCES
from ecaffe.paper.voc import baselines as voc_baselines
from ecaffe.training.run import Run
from narrow_fcns import WIDTHS, fcn_weights, voc_and_sbd
from nets import seed

ROOT = Path(__file__).parents[3]


def script(name, server, options):
    """Every address leads to the test's server."""
    if not (ROOT / ".venv/built").exists() or Path(sys.prefix) != ROOT / ".venv":
        pytest.skip("the script would build ecaffe into .venv/ first; run scripts/test.sh")
    sources = {
        key: {
            "url": f"{server.url}/{key}",
            "checksum": f"md5:{hashlib.md5(server.content.get(f'/{key}', b'')).hexdigest()}",
        }
        for key in SOURCES
    }
    files.write("sources.json", json.dumps(sources))
    return [ROOT / f"scripts/reproduce_{name}.sh", "--out", "out", "--sources", "sources.json", *options.split()]


def packed(folder):
    return Path(shutil.make_archive("packed", "gztar", folder)).read_bytes()


@pytest.mark.parametrize(
    "name, options, figures",
    [
        ("cub", "", ["76.09", "79.06"]),
        ("indoor", "--steps 1", ["73.06 | 44", "73.51 | 132", "74.02 | 44"]),
        ("age", "--steps 1 --aligned --data faces", ["6.82", "5.28", "6.19"]),
    ],
)
def test_the_other_scripts_run_from_the_downloads_to_the_table(here, server, narrow, labelled, name, options, figures):
    shutil.copytree(labelled, ".", dirs_exist_ok=True)
    layers = caffemodel.read(seed(save(vgg.classifier(5, WIDTHS).text()))).layers
    layers["conv1_1"][0] = layers["conv1_1"][0] / 64
    caffemodel.write(weights := Path("face/vgg_face_caffe/VGG_FACE.caffemodel"), layers.items())
    server.content |= {
        f"/indoor-{x.lower()}": Path(shutil.move(f"rooms/{x}Images.txt", ".")).read_bytes() for x in ("Train", "Test")
    }
    server.content |= {
        "/vgg16": weights.read_bytes(),
        "/vgg-face": packed("face"),
        "/cub": packed("birds"),
        "/indoor": packed("rooms"),
    }
    done = subprocess.run(script(name, server, f"--prototxt prototxt/{name} {options}"), capture_output=True, text=True)
    assert done.returncode == 0 and "Expect about" in done.stderr and "device: " in done.stderr, done.stderr
    rows = Path("out/tables.md").read_text().split("## Nets")[1].split("##")[0].splitlines()[4:]
    assert any(row.startswith("| control |") for row in rows) == (name != "cub")
    rows = [row for row in rows if not row.startswith("| control")]
    for row, net, figure in zip(rows, ("baseline", "dense", "dpoa"), figures):
        assert row.startswith(f"| {net} |") and row.endswith(f"| {figure} |")
    assert Path("out/report.html").exists() and Path("out/figure.png").exists() == (name == "cub")
    if name != "cub":
        maps = [ecaffe.inspect(f"out/{net}/deploy.prototxt").layers for net in ("baseline", "dense")]
        sizes = [next(layer.shape[2:] for layer in layers if layer.name.startswith("fc8")) for layers in maps]
        assert sizes == {"indoor": [[2, 2], [31, 31]], "age": [[], [27, 27]]}[name]
        dense, dpoa, start = (
            np.concatenate(
                [a.ravel() for arrays in caffemodel.read(f"out/{x}.caffemodel").layers.values() for a in arrays]
            )
            for x in ("dense/weights", "dpoa/weights", "dense/start")
        )
        assert (dense == dpoa).all() and (dense != start).any()


@pytest.mark.parametrize(
    "year, split, generation",
    [
        (2011, "4 images to train on and 2", "2015"),
        pytest.param(2012, "5 images to train on and 1", "heavy", marks=pytest.mark.slow),
    ],
)
def test_a_script_runs_from_the_downloads_to_the_tables(here, server, narrow, year, split, generation):
    voc_and_sbd(year)
    for name, folder in ((f"voc{year}", "voc"), ("sbd", "sbd")):
        server.content[f"/{name}"] = packed(f"tree/{folder}")
    server.content |= {f"/fcn-{n}s": fcn_weights(narrow, n, generation == "2015") for n in (32, 16, 8)}
    command = script(f"voc{year}", server, f"--prototxt {narrow} --steps 2 --test-data tree/voc")
    command += ["--without", "control", "--without", "distil"] * (year == 2011)
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Expect about" in done.stderr and "device: " in done.stderr
    tables = Path("out/tables.md").read_text()
    assert split in tables
    assert "FCN-8s's weights are fcn-8s.caffemodel, of unknown origin." in tables
    assert all(f"| {name} |" in tables for name in ("FCN-32s", "dense-16s", "dpoa-8s", "tvmonitor"))
    assert all((f"| {name} |" in tables) == (year == 2012) for name in ("control-8s", "dpoa-8s-distil"))
    assert {2011: "| 65.3 | 66.7 |", 2012: "| 66.2 | 68.4 |"}[year] in tables
    assert Image.open("out/figure.png").width > 5 * 240
    with tarfile.open("out/submissions/dpoa-8s.tgz") as archive:
        mask = Image.open(archive.extractfile(f"results/VOC{year}/Segmentation/comp6_test_cls/val_002.png"))
        assert (mask.mode, mask.size, bytes(mask.getpalette())) == ("P", (40, 40), masks.PALETTE.tobytes())
    assert caffemodel.read("out/dense-8s/weights.caffemodel").layers["score_pool3"][0].any()

    requests, made = (
        len(server.requests),
        {p: p.stat().st_mtime_ns for p in Path("out").glob("[dfs]*/*.[cjt][asg]*")},
    )
    assert subprocess.run(command, capture_output=True, text=True).stdout == done.stdout
    assert len(server.requests) == requests and all(path.stat().st_mtime_ns == time for path, time in made.items())


def test_a_download_resumes_and_a_wrong_one_is_not_kept(here, server):
    server.content["/f"] = body = bytes(range(256)) * 40
    right = download.Download(server.url + "/f", f"sha1:{hashlib.sha1(body).hexdigest()}")
    assert download.fetch(right, here / "a", "", lambda *_: None).read_bytes() == body
    assert server.requests == [("/f", 0), ("/f", len(body) // 2)]
    with pytest.raises(ecaffe.EcaffeError, match="checksum"):
        download.fetch(download.Download(right.url, "md5:00"), here / "b", "", lambda *_: None)
    assert [path.name for path in here.iterdir()] == ["a"]


def test_a_web_page_is_not_kept_as_a_model(here, server):
    server.content["/f"] = page = b"\n<!DOCTYPE HTML><html>Moved</html>"
    (here / "a").write_bytes(page)
    with pytest.raises(ecaffe.EcaffeError, match="web page"):
        download.fetch(download.Download(server.url + "/f"), here / "a", "", lambda *_: None)
    assert not list(here.iterdir())


def test_own_fcn_weights_are_the_heavy_ones_and_never_those_trained_at_once(here, narrow):
    given = Experiment(here / "out", narrow, {}, print, print, weights=here)
    Path("fcn8s-atonce-pascal.caffemodel").write_bytes(weights := fcn_weights(narrow, 8, old=False))
    with pytest.raises(ecaffe.EcaffeError, match="at once"):
        voc_baselines.baseline(given, 8)
    Path("fcn8s-heavy-pascal.caffemodel").write_bytes(weights)
    assert voc_baselines.baseline(given, 8).weights.exists()


def test_only_a_checksum_or_the_authors_address_makes_weights_the_published_ones(here, monkeypatch):
    path = here / "fcn32s-heavy-pascal.caffemodel"
    path.write_bytes(b"mine")
    own = Experiment(here, here, SOURCES, print, print, weights=here)
    fetched = Experiment(here, here, SOURCES, print, print)
    assert own.origin(path, "fcn-32s") == "fcn32s-heavy-pascal.caffemodel, of unknown origin"
    assert "authors' address" in fetched.origin(path, "fcn-32s")
    monkeypatch.setattr("ecaffe.paper.sources._PUBLISHED", {hashlib.sha1(b"mine").hexdigest(): "the real one"})
    assert own.origin(path, "fcn-32s") == "the real one"


def test_a_missing_score_layer_is_called_missing(here, narrow):
    fcn_weights(narrow, 32, old=False)
    layers = caffemodel.read("w").layers
    del layers["score_fr"]
    caffemodel.write("fcn32s.caffemodel", layers.items())
    with pytest.raises(ecaffe.EcaffeError, match="'score_fr' has no weights"):
        voc_baselines.baseline(Experiment(here / "out", narrow, {}, print, print, weights=here), 32)


def test_the_trainings_are_counted_together():
    said = []
    report = plan.with_total(lambda *words: said.append(words), {"a": 1, "b": 3})
    report("training b", 1, 3)
    assert said == [("training b", 1, 3), ("all trainings (thousandths)", 500, 1000)]


def test_an_archive_cannot_write_outside_its_folder(here):
    with tarfile.open("a.tar", "w") as archive:
        archive.addfile(tarfile.TarInfo("../outside"), io.BytesIO())
    with pytest.raises(ecaffe.EcaffeError, match="outside"):
        download.unpack(here / "a.tar", here / "inside")
    assert [path.name for path in here.iterdir()] == ["a.tar"]


def test_an_archive_cut_off_anywhere_unpacks_whole_or_is_refused(here):
    Path("a").write_text(text := str(list(range(40))))
    with tarfile.open("a.tgz", "w:gz") as archive:
        archive.add("a")
    whole = Path("a.tgz").read_bytes()
    for length in range(len(whole) + 1):
        Path("a.tgz").write_bytes(whole[:length])
        try:
            assert (download.unpack(here / "a.tgz", here / str(length)) / "a").read_text() == text
        except ecaffe.EcaffeError as error:
            assert "a.tgz: cannot unpack" in str(error) and length < len(whole)


def test_the_voc_prototxts_train_under_plain_caffe_and_edits_are_what_runs(cli, here, narrow, shapes_data):
    shutil.copytree(shapes_data, "data/voc")
    Path("w").write_bytes(fcn_weights(narrow, 32, old=False))
    solver, net = narrow / "dense-32s/solver.prototxt", narrow / "dense-32s/train.prototxt"
    solver.write_text(solver.read_text().replace("max_iter: 100000", "max_iter: 2"))
    net.write_text(
        net.read_text().replace("lr_mult: 1.0", "lr_mult: 0", 1).replace("dropout_ratio: 0.5", "dropout_ratio: 0")
    )
    done = subprocess.run(["caffe", "train", "-solver", solver, "-weights", "w"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    assert (
        cli(
            "train",
            "segment",
            "--solver",
            solver,
            "--weights",
            "w",
            "--data",
            "data/voc",
            "--classes",
            21,
            "--out",
            "run",
        )[0]
        == 0
    )
    start, plain, ours = (
        caffemodel.read(path).layers for path in ("w", "voc-dense-32s_iter_2.caffemodel", "run/weights.caffemodel")
    )
    assert (ours["conv1_1"][0] == start["conv1_1"][0]).all() and (ours["fc7"][0] != start["fc7"][0]).any()
    assert all((ours[name][0] == plain[name][0]).all() for name in plain)


def test_a_rerun_trains_on_with_more_steps_and_refuses_other_weights_or_years(cli, here, narrow):
    voc_and_sbd(2011)
    for stride in (32, 16, 8):
        Path(f"fcn-{stride}s.caffemodel").write_bytes(fcn_weights(narrow, stride, old=True))
    options = ["--data", "tree", "--weights", ".", "--prototxt", narrow, "--without", "control", "--without", "distil"]
    code, printed = cli("reproduce", "voc2012", *options, "--steps", 1)
    assert code == 2 and "2012" in printed and not list(Path().glob("runs/*/dense*"))
    code, printed = cli("reproduce", "voc2011", *options, "--steps", 1, "--test-data", "tree/sbd")
    assert code == 2 and "test.txt" in printed and not list(Path().glob("runs/*/dense*"))
    for steps in (1, 2):
        assert cli("reproduce", "voc2011", *options, "--steps", steps)[0] == 0
        assert [Run(f"runs/voc2011/dense-{n}s").finished_steps for n in (32, 16, 8)] == [steps] * 3
    Path("fcn-16s.caffemodel").write_bytes(fcn_weights(narrow, 16, old=False))
    layers = caffemodel.read("fcn-16s.caffemodel").layers
    caffemodel.write("fcn-16s.caffemodel", (layers | {"fc7": [2 * x for x in layers["fc7"]]}).items())
    code, printed = cli("reproduce", "voc2011", *options, "--steps", 2)
    assert code == 2 and "other weights" in printed

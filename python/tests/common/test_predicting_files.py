"""What `predict` makes of the files that people have."""

import csv
import io
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image

import data_sets
import ecaffe
from ecaffe import images
from ecaffe.datasets import tables
from ecaffe.datasets.segmentation import open_segmentations

IMAGE = np.random.default_rng(0).integers(0, 256, (24, 32, 3), np.uint8)
GEO = [(33550, "d", 3, (0.5, 0.5, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)), (34737, "s", 0, "WGS 84|")]


@pytest.fixture(scope="module")
def run(tmp_path_factory, tiny_backbone):
    folder = tmp_path_factory.mktemp("predicting")
    data_sets.folders(data_sets.Described(folder / "set"))
    ecaffe.train("segment", folder / "set", folder / "run", backbone=tiny_backbone, steps=1, crop=32)
    return folder / "run"


def test_it_goes_on_past_a_damaged_image_and_lists_it_at_the_end(cli, here, run):
    for name in "abc":
        images.write(f"in/{name}.png", IMAGE)
    Path("in/b.png").write_bytes(Path("in/b.png").read_bytes()[:300])
    code, printed = cli("predict", "segment", "in", "--model", run, "--out", "out")
    assert code == 2 and printed.strip().splitlines()[-1].strip().startswith("in/b.png: cannot read it")
    assert Path("out/c.png").exists() and len(Path("out/predictions.csv").read_text().splitlines()) == 3
    with pytest.raises(ecaffe.EcaffeError, match="b.png: cannot read it"):
        ecaffe.predict("segment", run, "in/b.png")


def test_a_geotiffs_mask_keeps_its_place_on_the_map(here, run):
    tifffile.imwrite("p.tif", IMAGE, extratags=GEO)
    ecaffe.predict("segment", run, "p.tif", "out")
    with tifffile.TiffFile("out/p.mask.tif") as tiff:
        assert [tiff.pages[0].tags[code].value for code, *_ in GEO] == [value for *_, value in GEO]
        assert (tiff.asarray() == np.asarray(Image.open("out/p.png"))).all()


@pytest.mark.parametrize("suffix", ["gif", "png", "webp"])
def test_every_frame_of_an_animation_is_predicted(here, run, suffix):
    first, *others = (Image.fromarray(np.roll(IMAGE, shift, 1)) for shift in range(3))
    first.save(f"a.{suffix}", save_all=True, append_images=others)
    rows = ecaffe.predict("segment", run, f"a.{suffix}", "out").rows
    assert [Path(row["mask"]).name for row in rows] == ["a-1.png", "a-2.png", "a-3.png"]


@pytest.mark.parametrize("name, codec", [("v.mp4", "mp4v"), ("v.avi", "MJPG")])
def test_a_video_is_called_a_video(here, run, name, codec):
    images.write("in/a.png", IMAGE)
    writer = cv2.VideoWriter(f"in/{name}", cv2.VideoWriter_fourcc(*codec), 5, (32, 24))
    writer.write(IMAGE)
    writer.release()
    with pytest.raises(ecaffe.EcaffeError, match="it is a video"):
        ecaffe.predict("segment", run, f"in/{name}")
    assert "they are videos: 1 of" in ecaffe.predict("segment", run, "in").notes[-1]


def soft_alpha(path, image):
    Image.fromarray(np.dstack([image, image[..., :1]])).save(path)
    return image


def two_pages(path, image):
    Image.fromarray(image).save(path, save_all=True, append_images=[Image.fromarray(255 - image)])
    return image


def floats(path, image):
    Image.fromarray(image[..., 0] + np.float32(0.25) * (image[..., 0] < 255)).save(path)
    return image[..., :1].repeat(3, 2)


@pytest.mark.filterwarnings("ignore:.*only the first")
@pytest.mark.parametrize("save", [soft_alpha, two_pages, floats])
def test_the_tiffs_that_0_1_0_read_give_the_same_image(here, run, save):
    wanted = save("a.tif", IMAGE)
    assert (images.given("a.tif") == wanted).all() and (wanted == np.asarray(Image.open("a.tif").convert("RGB"))).all()
    if save is two_pages:  # a data set must say which of them its one mask is for
        return
    shutil.copytree(run.parent / "set", "set")
    Path("set/images/val/p4.png").unlink()
    shutil.copy("a.tif", "set/images/val/p4.tif")
    assert ecaffe.evaluate("segment", run, "set").pictures == 1
    if save is not floats:  # to train on, floats are scaled by their range, and so cannot be mixed with 8 bits
        data = open_segmentations("set")
        assert (data.load(data.val[0])[0] == wanted).all()


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("name", ["a\r=1+1.png", "x;=1+1.png", "=1", 'x\t"+1', "a\n@b"])
def test_no_name_becomes_a_formula_or_another_row(name, delimiter):
    text = tables.csv_text(["file", "class"], [[name, name]])
    rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))
    assert not any(cell.startswith(("=", "+", "@")) for row in rows for cell in row)
    assert delimiter != "," or (len(rows) == 2 and rows[1][0].removeprefix("./") == name)


def test_no_escape_code_in_a_files_name_reaches_the_terminal(cli, here):
    data_sets.folders(d := data_sets.Described(Path("set")))
    d.put("a\x1b[2J.txt", "Hello")
    d.put("masks/train/p0.png", "damaged")
    Path("set/images/train/p0.png").rename("set/images/train/b\x1b[2J.png")
    assert "b\\x1b[2J" in cli("inspect", "--data", "set")[1]
    Path("set/images/train/b\x1b[2J.png").unlink()
    assert "a\\x1b[2J" in cli("inspect", "--data", "set")[1]

"""With no further flags, a model keeps its classes, its sides and its scale."""

import json
from pathlib import Path

import numpy as np
import pytest
import timm

import ecaffe
from basics import assert_close
from ecaffe import images
from ecaffe.tasks.segment.scale import Scale
from ecaffe.training.run import Run

COLOURS = {"background": (20, 20, 20), "red": (230, 30, 30), "green": (30, 230, 30), "left": (30, 30, 230)}


def write_set(folder, names, count=4, side=64):
    """Bands of colour, which are named after their class."""
    for index in range(count):
        labels = np.uint8((np.indices((side, side))[index % 2] * 2 // side + index) % len(names))
        noise = np.random.default_rng(index).integers(0, 20, (side, side, 3))
        images.write(f"{folder}/images/{index}.png", np.uint8(np.array([COLOURS[x] for x in names])[labels] + noise))
        images.write(f"{folder}/masks/{index}.png", labels)
    Path(folder, "classes.txt").write_text("\n".join(names))


@pytest.fixture(params=["caffe", "torch"])
def train(request, here, tiny_backbone, torch_backbones):
    first = tiny_backbone if request.param == "caffe" else torch_backbones / "cnn"

    def run(data, out, backbone=first, **options):
        ecaffe.train("segment", data, out, backbone=backbone, engine=request.param, batch=2, crop=64, **options)
        return Run(out)

    return run


def test_a_head_is_fine_tuned_by_the_names_of_its_classes(train):
    write_set("first", ["background", "red", "green"])
    write_set("second", ["background", "green", "red"])
    write_set("third", ["background", "green", "left"])
    train("first", "old", steps=4, rate=0.01)
    train("second", "reordered", backbone="old", steps=1, rate=1e-12)
    train("third", "renamed", backbone="old", steps=1, rate=1e-12)
    old, reordered, renamed = (ecaffe.load(x).predict("first/images/0.png") for x in ("old", "reordered", "renamed"))
    assert np.ptp(old.probabilities[1] - old.probabilities[2]) > 1e-3
    assert_close(reordered.probabilities, old.probabilities[[0, 2, 1]])
    assert_close(renamed.probabilities, np.full((3, 64, 64), 1 / 3))


def test_images_are_flipped_unless_a_class_has_a_side_or_the_user_says_no(train):
    write_set("plain", ["background", "red"])
    write_set("sided", ["background", "left"])
    flipped = train("plain", "flipped", steps=3)
    unflipped = train("plain", "unflipped", steps=3, flip=False)
    assert flipped.settings()["flip"]
    assert flipped.weights.read_bytes() != unflipped.weights.read_bytes()
    assert not train("sided", "run", steps=1).settings()["flip"]


@pytest.mark.parametrize(
    "trained_on, size, seen",
    [
        ([(512, 512)], (4000, 4000), (4000, 4000)),  # a mosaic of its tiles
        ([(2048, 1024)], (512, 512), (256, 256)),  # a tile of its images
        ([(2048, 1024), (800, 600)], (1600, 1200), (1024, 768)),
    ],
)
def test_an_image_is_shrunk_as_far_as_the_training_images_were(trained_on, size, seen):
    assert Scale.of_whole_images(trained_on, longest=1024).seen_size(size) == seen


def agreement(first, second):
    return np.mean(first == second)


def test_a_frozen_head_labels_a_mosaic_and_tiles_as_it_does_their_parts(here, torch_backbones):
    write_set("set", ["background", "red", "green"], side=128)
    ecaffe.train("segment", "set", "run", backbone=torch_backbones / "vit", freeze=True, longest=64, steps=60)
    assert json.loads(Path("run/net.json").read_text())["trained_scale"]["factors"] == [0.5, 0.5]
    mosaic = np.tile(images.read("set/images/0.png"), (6, 6, 1))
    truth = np.tile(np.asarray(images.decoding.open_image("set/masks/0.png")), (6, 6))
    assert agreement(ecaffe.load("run").predict(mosaic).labels, truth) > 0.95
    assert agreement(ecaffe.load("run", tile=100).predict(mosaic).labels, truth) > 0.95


def test_a_backbone_of_one_size_sees_crops_of_an_image_and_never_a_squashed_one(here):
    options = {"img_size": 32, "patch_size": 4, "window_size": 4, "embed_dim": 8, "depths": (1, 1), "num_heads": (1, 1)}
    model = timm.create_model("swin_tiny_patch4_window7_224", **options)
    model.pretrained_cfg["input_size"] = (3, 32, 32)
    timm.models.save_for_hf(model, "swin", model_args=options, safe_serialization=True)
    write_set("set", ["background", "red"])
    ecaffe.train("segment", "set", "run", backbone="swin", engine="torch", crop=32, steps=3, rate=0.01)
    model = ecaffe.load("run")
    image = np.tile(images.read("set/images/1.png"), (2, 2, 1))
    changed = image.copy()
    changed[40:, 40:] = 255 - changed[40:, 40:]
    assert_close(
        model.predict(changed).probabilities[:, :16, :16], model.predict(image).probabilities[:, :16, :16], 1e-6
    )

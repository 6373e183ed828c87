"""Losses, optimizers, augmentation and held-out images, against PyTorch's own and on both engines."""

import subprocess
from dataclasses import replace
from pathlib import Path

import caffe
import numpy as np
import pytest
import segmentation_models_pytorch as smp
import torch
from torch.nn import functional

import ecaffe
from basics import assert_close, save
from ecaffe import files, images
from ecaffe.caffe.runtime import caffemodel
from ecaffe.caffe.training.losses import Loss
from ecaffe.datasets import shapes
from ecaffe.datasets.data_set import holding_out
from ecaffe.tasks.sampling import Sampler, Sampling
from ecaffe.tasks.segment.task import Segment
from ecaffe.tasks.task import Source
from ecaffe.torch.training.losses import Criterion
from ecaffe.training.run import Run
from nets import conv, data, layer, seed


@pytest.mark.parametrize("loss, weights", [("ce", []), ("ce", [0.5, 2, 0, 1]), ("dice", []), ("ce+dice", [])])
def test_both_engines_losses_and_gradients_are_the_libraries(loss, weights):
    torch.manual_seed(0)
    scores, labels = torch.randn(2, 4, 5, 6, requires_grad=True), torch.randint(0, 4, (2, 5, 6))
    labels[0, :2] = 255
    terms = {
        "ce": functional.cross_entropy(scores, labels, torch.tensor(weights) if weights else None, ignore_index=255),
        "dice": smp.losses.DiceLoss("multiclass", smooth=0.5, ignore_index=255)(scores, labels),
    }
    wanted = sum(terms[name] for name in loss.split("+"))
    (gradient,) = torch.autograd.grad(wanted, scores)
    of_torch = Criterion(loss, weights, 255, torch.device("cpu"))(scores, labels)
    of_caffe = Loss(loss, tuple(weights), 255)(scores.detach().numpy(), labels.numpy().astype(np.float32))
    assert_close([of_torch.item(), of_caffe[0]], [wanted.item()] * 2)
    assert_close(torch.autograd.grad(of_torch, scores)[0], gradient)
    assert_close(of_caffe[1], gradient)


def test_caffes_adamw_with_a_cosine_schedule_takes_pytorchs_steps(here):
    net = (
        data(1, 2, 3, 3)
        + conv("c", "data", "kernel_size: 1 bias_term: false")
        + layer("s", "Power", "c", "power_param { power: 2 } loss_weight: 1")
    )
    settings = 'type: "AdamW" base_lr: 0.1 momentum: 0.9 weight_decay: 0.3 lr_policy: "cosine" max_iter: 6'
    solver = caffe.get_solver(save(f'net: "{save(net)}" {settings} snapshot_after_train: false', "solver.prototxt"))
    torch.manual_seed(0)
    x, weight = torch.randn(1, 2, 3, 3), torch.randn(solver.net.params["c"][0].data.shape, requires_grad=True)
    solver.net.blobs["data"].data[...], solver.net.params["c"][0].data[...] = x, weight.detach()
    optimizer = torch.optim.AdamW([weight], 0.1, weight_decay=0.3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 6)
    for _ in range(6):
        optimizer.zero_grad()
        functional.conv2d(x, weight).square().sum().backward()
        optimizer.step()
        schedule.step()
    solver.step(6)
    assert_close(solver.net.params["c"][0].data, weight.detach())


def test_the_engines_take_nearly_the_same_steps_on_a_real_resnet(here, shapes_data, resnet18):
    options = {"backbone": "resnet18", "steps": 5, "batch": 2, "crop": 65, "hold_out": 0, "rate": 1e-3}
    options |= {"optimizer": "adamw", "schedule": "cosine", "loss": "ce+dice", "class_weights": "counts"}
    losses = {}
    for engine in ("caffe", "torch"):
        ecaffe.train("segment", shapes_data, engine, engine=engine, colour=0.2, rotate=10, **options)
        losses[engine] = np.array([entry["loss"] for entry in Run(engine).history()])
    assert np.ptp(losses["torch"]) > 0.1
    assert np.abs(losses["caffe"] - losses["torch"]).max() < 0.02  # they continue a crop's border in other ways


def test_a_run_with_the_dice_loss_trains_under_plain_caffe(here, shapes_data, tiny_backbone):
    ecaffe.train("segment", shapes_data, "run", backbone=tiny_backbone, steps=2, crop=32, loss="dice")
    command = ["caffe", "train", "-solver", "solver.prototxt", "-weights", "start.caffemodel"]
    printed = subprocess.run(command, cwd="run", capture_output=True, text=True, check=True).stderr
    first = float(printed.split("loss = ")[1].split()[0])
    assert first == pytest.approx(Run("run").history()[0]["loss"], rel=1e-4)


@pytest.mark.parametrize("given", ["1,2", "nothing=2", "1,-1,1,1", "a,b,c,d"])
def test_class_weights_that_do_not_fit_are_refused(here, shapes_data, tiny_backbone, given):
    with pytest.raises(ecaffe.EcaffeError, match="--class-weights"):
        ecaffe.train("segment", shapes_data, "run", backbone=tiny_backbone, class_weights=given)


def test_epochs_count_the_images_that_are_not_held_out(here, shapes_data, tiny_backbone):
    ecaffe.train("segment", shapes_data, "run", backbone=tiny_backbone, epochs=2, batch=4, crop=32, hold_out=0.25)
    assert len(Run("run").history()) == 2 * 18 // 4


UNCHANGED = {"order": "RGB", "mean": [0] * 3, "std": [1] * 3}


def halves(count):
    """Each image has a brightness of its own. Class 1 is its right half, which is red."""
    for index in range(count):
        image, mask = np.full((64, 64, 3), 5 * index, np.uint8), np.zeros((64, 64), np.uint8)
        image[:, 32:, 0], mask[:, 32:] = 255, 1
        images.write(f"set/images/{index}.png", image)
        images.write(f"set/masks/{index}.png", mask)
    return Segment().open(Source("set"), files.quietly)


def test_held_out_images_are_never_sampled_and_never_reported(here):
    found = halves(20)
    split = holding_out(found, [3, 4, 5, 9])
    assert len(split.val) == 4 and set(split.val) < set(found.train) and not set(split.val) & set(found.val)
    sampling = Sampling("set", batch=4, crop=16, hold_out=[[3, 6], [9, 10]], preprocessing=UNCHANGED)
    sampler = Sampler(found, sampling, Segment().sample)
    seen = {round(float(x[1].max())) // 5 for number in range(12) for x in sampler(number)[0]}
    assert seen == {int(item[0].stem) for item in split.train}


def test_a_rotated_mask_stays_on_its_image_and_colours_change_the_image_alone(here):
    found, plain = halves(5), Sampling("set", batch=8, crop=64, preprocessing=UNCHANGED)
    x, y = Sampler(found, plain, Segment().sample)(0)
    coloured, same = Sampler(found, replace(plain, colour=0.4), Segment().sample)(0)
    assert (same == y).all() and np.abs(coloured - x).max() > 10
    x, y = Sampler(found, replace(plain, rotate=30), Segment().sample)(0)
    counted = y[:, 0] != 255
    assert not counted.all() and (y != same)[y != 255].mean() > 0.02
    assert ((x[:, 0] > 140) == y[:, 0])[counted].mean() > 0.995


def test_ones_own_segmenter_is_fine_tuned_to_other_classes(here, shapes_data):
    net = (
        data(1, 3, 32, 32)
        + conv("c", "data", "kernel_size: 3 pad: 1")
        + conv("score", "c", "kernel_size: 1", outputs=7)
    )
    weights = seed(save(net + layer("prob", "Softmax", "score")))
    written = ecaffe.train("segment", shapes_data, "run", backbone="net.prototxt", weights=weights, steps=2, crop=32)
    assert any("start afresh: score" in note for note in written.notes)
    given, start = (caffemodel.read(path).layers for path in (weights, "run/start.caffemodel"))
    assert (given["c"][0] == start["c"][0]).all()
    assert len(caffemodel.read(written.weights).layers["score"][0]) == len(
        ecaffe.evaluate("segment", "run", shapes_data).classes
    )


def test_the_test_split_is_scored_and_its_confusion_drawn(cli, here, tiny_backbone):
    shapes.generate(Path("set"), train=4, val=3, side=40)
    ecaffe.train("segment", "set", "run", backbone=tiny_backbone, steps=1, crop=32)
    code, printed = cli("evaluate", "segment", "--model", "run", "--data", "set", "--split", "test")
    assert code == 2 and "test" in printed
    files.write("set/ImageSets/Segmentation/test.txt", "val_002\n")
    assert ecaffe.evaluate("segment", "run", "set", split="test").pictures == 1
    assert cli("evaluate", "segment", "--model", "run", "--data", "set", "--split", "test")[0] == 0
    assert images.read("run/confusion-test.png").std() > 10

"""Imported models against PyTorch code that reads the checkpoint itself."""

import argparse
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest
import safetensors.numpy
import safetensors.torch
import skimage.data
import timm
import torch
from PIL import Image
from torch.nn import functional

import ecaffe
from basics import assert_close
from ecaffe import images
from ecaffe.caffe.convert import state_dicts
from ecaffe.caffe.graph import prototxt
from nets import noise, run

CATS = range(281, 286)  # ImageNet's tabby to Egyptian cat
CHELSEA = images.resized(skimage.data.chelsea(), (224, 224))


def timm_resnet(tensors, x):
    def unit(x, conv, norm, stride=1):
        weight = tensors[f"{conv}.weight"]
        statistics = [tensors[f"{norm}.{name}"] for name in ("running_mean", "running_var", "weight", "bias")]
        return functional.batch_norm(functional.conv2d(x, weight, None, stride, weight.shape[-1] // 2), *statistics)

    x = functional.max_pool2d(unit(x, "conv1", "bn1", 2).relu(), 3, 2, 1)
    for block in sorted(name[:-13] for name in tensors if name.endswith(".conv1.weight")):
        stride = 2 if block.endswith(".0") and not block.startswith("layer1") else 1
        strides = (1, stride, 1) if f"{block}.conv3.weight" in tensors else (stride, 1)
        y = x
        for index, step in enumerate(strides, 1):
            y = unit(y.relu() if index > 1 else y, f"{block}.conv{index}", f"{block}.bn{index}", step)
        if f"{block}.downsample.0.weight" in tensors:
            x = unit(x, f"{block}.downsample.0", f"{block}.downsample.1", stride)
        x = (x + y).relu()
    return functional.linear(x.mean((2, 3)), tensors["fc.weight"], tensors["fc.bias"])


@pytest.mark.parametrize("name", ["timm/resnet18.a1_in1k", "timm/resnet50.a1_in1k", "microsoft/resnet-50"])
def test_an_imported_resnet_gives_pytorchs_logits_and_sees_a_cat(here, resnet18, name):
    model = ecaffe.import_model(name, "model")
    x = images.Preprocessing.of(prototxt.read(model.net))(CHELSEA)
    logits = run(model.net, model.weights, data=x).blobs["fc1000"].data
    assert logits.argmax() in CATS
    # Microsoft's checkpoint holds timm's weights under other names.
    tensors = safetensors.torch.load_file(
        state_dicts.locate(name.replace("microsoft/resnet-50", "timm/resnet50.a1_in1k"))
    )
    mean, std = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
    theirs = ((torch.tensor(CHELSEA) / 255 - mean) / std).permute(2, 0, 1)[None]
    assert np.abs(logits - timm_resnet(tensors, theirs).numpy()).max() < 1e-4


@pytest.mark.parametrize("stride", [16, 8, 2])
def test_dense_resnet18_verifies(here, resnet18, stride):
    ecaffe.densify(resnet18.net, "dense.prototxt", output_stride=stride)
    for size in ((224, 224), (201, 263)):
        report = ecaffe.verify(resnet18.net, "dense.prototxt", weights=resnet18.weights, image=CHELSEA, size=size)
        assert report.ok, report.summary()
        assert (report.blobs[-1].layer, report.blobs[-1].est) == ("prob", [32 // stride] * 2)


@pytest.fixture
def vgg16():
    nn, features, inputs = torch.nn, [], 3
    torch.manual_seed(0)
    for depth, width in zip((2, 2, 3, 3, 3), (4, 5, 6, 7, 8)):
        for _ in range(depth):
            features += [nn.Conv2d(inputs, inputs := width, 3, padding=1), nn.ReLU()]
            nn.init.kaiming_normal_(features[-2].weight)
        features.append(nn.MaxPool2d(2))
    head = [
        nn.Linear(8 * 49, 16),
        nn.ReLU(),
        nn.Dropout(),
        nn.Linear(16, 16),
        nn.ReLU(),
        nn.Dropout(),
        nn.Linear(16, 5),
    ]
    return nn.ModuleDict({"features": nn.Sequential(*features), "classifier": nn.Sequential(*head)}).eval()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_a_local_vgg16_gives_pytorchs_logits(here, vgg16, dtype):
    safetensors.torch.save_file(vgg16.to(dtype).state_dict(), "vgg.safetensors")
    model, x = ecaffe.import_model("vgg.safetensors", "model"), noise(1, 3, 231, 224)
    wanted = vgg16.float()["classifier"](vgg16["features"](torch.tensor(x)).flatten(1))
    assert_close(run(model.net, model.weights, data=x).blobs["fc8"].data, wanted.detach())


def test_another_architecture_is_refused_and_nothing_is_written(cli, here, vgg16):
    safetensors.torch.save_file(vgg16.state_dict() | {"features.1.running_mean": torch.ones(4)}, "bn.safetensors")
    safetensors.numpy.save_file({"encoder.weight": np.ones(3, "f")}, "other.safetensors")
    (here / "cut.safetensors").write_bytes((here / "bn.safetensors").read_bytes()[:-5])
    for name, cause in (
        ("bn", "running_mean"),
        ("other", "missing"),
        ("cut", "cut off"),
        ("absent", "No such file"),
    ):
        code, printed = cli("import", f"{name}.safetensors", "-o", "model")
        assert code == 2 and cause in printed and not (here / "model").exists()


@pytest.mark.parametrize("mode", ["center", "squash"])
def test_a_model_is_given_images_as_timm_gives_them(here, resnet18, mode):
    model = timm.create_model("resnet18")
    model.load_state_dict(safetensors.torch.load_file(state_dicts.locate("timm/resnet18.a1_in1k")))
    own = {
        "input_size": (3, 160, 160),
        "mean": (0.5, 0.4, 0.3),
        "std": (0.3, 0.2, 0.25),
        "crop_pct": 0.8,
        "crop_mode": mode,
    }
    model.pretrained_cfg |= own
    timm.models.save_for_hf(model, "hub", safe_serialization=True)
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    wanted = model.eval()(transform(Image.fromarray(skimage.data.chelsea()))[None])[0].softmax(0).detach()
    ecaffe.import_model("hub", "net")
    row = ecaffe.predict("classify", "net", [skimage.data.chelsea()]).rows[0]
    assert int(row["class"]) == wanted.argmax() and row["probability"] == pytest.approx(wanted.max().item(), abs=2e-3)


def test_the_averaged_weights_are_taken_as_timm_takes_them(here):
    torch.manual_seed(0)
    last, averaged, loaded = (timm.create_model("resnet18", num_classes=4).eval() for _ in range(3))
    stored = {"state_dict": last.state_dict(), "state_dict_ema": averaged.state_dict(), "args": argparse.Namespace()}
    torch.save(stored, "best.pth.tar")
    timm.models.load_checkpoint(loaded, "best.pth.tar")
    written, x = ecaffe.import_model("best.pth.tar", "net"), noise(1, 3, 224, 224)
    assert_close(run(written.net, written.weights, data=x).blobs["fc1000"].data, loaded(torch.tensor(x)).detach())


def test_an_architecture_is_not_guessed_while_its_config_cannot_be_fetched(here, monkeypatch):
    safetensors.torch.save_file(timm.create_model("resnet18").state_dict(), "model.safetensors")

    def cached(_, name):
        return str(Path(name).resolve()) if Path(name).exists() else None

    def offline(*_):
        raise huggingface_hub.errors.LocalEntryNotFoundError("offline")

    monkeypatch.setattr(huggingface_hub, "try_to_load_from_cache", cached)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", offline)
    with pytest.raises(ecaffe.EcaffeError, match="config.json cannot be fetched"):
        ecaffe.import_model("someone/resnet", "net")

"""Every path that lays a map on an image gives a symmetric object back centred to within a pixel.

The nets' kernels are flat, so their maps are blurred copies of the image, and any offset is that of the placing.
"""

from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import transformers
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

import ecaffe
import ecaffe.torch
from basics import save
from ecaffe import images
from ecaffe.caffe.runtime import caffemodel
from ecaffe.images.preprocessing import IMAGENET_RGB
from nets import conv, data, fc, layer, pool, seed
from onnx_nets import FREE, exported

GREY = 128  # above ImageNet's mean, so that no ReLU cuts the object off
PLAIN_SHORTCUTS = {"avg_down": False, "zero_init_last": False}  # a pooled one lies elsewhere than its block
WINDOWS = ["3 pad: 1", "3", "2", "7 pad: 3", "4 pad: 1", "5 pad: 1"]
centres = st.tuples(st.floats(140, 175), st.floats(150, 190))
sizes = st.tuples(st.integers(310, 340), st.integers(330, 360))
a_few = settings(max_examples=3, phases=[Phase.generate])  # shrinking a failure would take minutes


def blob(size, centre, sigma=22):
    rows, cols = np.ogrid[: size[0], : size[1]]
    brightness = np.exp(-((rows - centre[0]) ** 2 + (cols - centre[1]) ** 2) / (2 * sigma**2))
    return np.dstack([np.uint8(np.round(GREY + 120 * brightness))] * 3)


def centre_of(response):
    weights = np.abs(response) / np.abs(response).sum()
    return [float((weights * places).sum()) for places in np.indices(response.shape)]


def assert_centred(respond, size, centre):
    """`respond` gives a value for each pixel. What it gives for a blank image is the border's doing."""
    response = respond(blob(size, centre)) - respond(np.full((*size, 3), GREY, np.uint8))
    assert response.shape == size
    assert centre_of(response) == pytest.approx(centre, abs=1)


def log_odds_of(model):
    def respond(image):
        first, second = np.log(model.predict(image).probabilities.astype(float))
        return second - first

    return respond


def flat_prototxt(folder, number):
    """Five windows of stride 2, which each pad in their own way."""
    rng = np.random.default_rng(number)
    text = data(1, 3, 224, 224)
    last = "data"
    for index, window in enumerate(rng.choice(WINDOWS, 4)):
        text += conv(f"conv{index}", last, f"stride: 2 kernel_size: {window}")
        last = f"conv{index}"
    text += pool("pool", last, "pool: AVE kernel_size: 2 stride: 2 round_mode: FLOOR")
    text += layer("relu", "ReLU", "pool") + pool("all", "relu", "pool: AVE global_pooling: true") + fc("fc", "all")
    folder.mkdir()
    weights = seed(save(text, folder / "deploy.prototxt"), folder / "weights.caffemodel")
    layers = caffemodel.read(weights).layers
    flat = {name: [np.full_like(kernel, 1.5 / kernel[0].size), 0 * bias] for name, (kernel, bias) in layers.items()}
    caffemodel.write(weights, flat.items(), IMAGENET_RGB.record())
    return folder


@torch.no_grad()
def flat_resnet():
    model = timm.create_model("test_resnet", **PLAIN_SHORTCUTS).eval()
    for part in model.modules():
        if isinstance(part, nn.Conv2d):
            part.weight.fill_(0.5 / part.weight[0].numel())
    return model


@torch.no_grad()
def flat_vit():
    """Each token sees its own patch alone. A large bias keeps LayerNorm nearly linear."""
    torch.manual_seed(0)
    shape = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "patch_size": 16, "image_size": 64}
    model = transformers.Dinov2Model(transformers.Dinov2Config(layerscale_value=0.0, **shape)).eval()
    model.embeddings.position_embeddings.zero_()
    projection = model.embeddings.patch_embeddings.projection
    projection.weight.copy_(torch.randn(8, 1, 1, 1) / projection.weight[0].numel())
    projection.bias.normal_(std=20)
    return model


@pytest.fixture(scope="module")
def blobs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("blobs")
    for index in range(3):
        image = blob((160, 160), (60 + 15 * index, 90 - 10 * index))
        images.write(folder / f"images/{index}.png", image)
        images.write(folder / f"masks/{index}.png", np.uint8(image[..., 0] > 170))
    return folder


@pytest.fixture(scope="module", params=["caffe 0", "caffe 1", "resnet tuned", "vit tuned", "vit frozen"])
def models(request, tmp_path_factory, blobs):
    """A segmenter in each form that a user can run it in. A head of 1 x 1 cannot learn to undo an offset."""
    kind, variant = request.param.split()
    folder = tmp_path_factory.mktemp("centring")
    backbone = folder / "backbone"
    if kind == "caffe":
        flat_prototxt(backbone, int(variant))
    elif kind == "resnet":
        timm.models.save_for_hf(flat_resnet(), backbone, model_args=PLAIN_SHORTCUTS, safe_serialization=True)
    else:
        flat_vit().save_pretrained(backbone)
    options = {"freeze": True} if variant == "frozen" else {"crop": 160, "rate": 1e-4}
    run = folder / "run"
    ecaffe.train(
        "segment", blobs, run, backbone=backbone, engine=None if kind == "caffe" else "torch", steps=4, **options
    )
    forms = [ecaffe.load(run), ecaffe.load(run, output_stride=8), ecaffe.load(run, tile=224)]
    if request.param != "vit tuned":  # an export of PyTorch's takes seconds
        forms.append(ecaffe.load(ecaffe.export(run, None, folder / "model.onnx", size=(352, 384)).net))
    return forms


@a_few
@given(size=sizes, centre=centres)
def test_a_segmenter_original_dense_tiled_and_exported(models, size, centre):
    for model in models:
        assert_centred(log_odds_of(model), size, centre)


def as_batch(image):
    return torch.tensor(image).permute(2, 0, 1)[None] / 255


@pytest.mark.parametrize("make", [flat_resnet, flat_vit])
@a_few
@given(size=sizes, centre=centres, guide=st.booleans(), density=st.sampled_from([1, 2]))
@torch.no_grad()
def test_pixel_features(make, size, centre, guide, density):
    features = ecaffe.torch.features(make(), stride=1, guide=guide, density=density)
    assert_centred(lambda image: features(as_batch(image))[0, 0].numpy(), size, centre)


@a_few
@given(centre=centres, output_stride=st.sampled_from([4, 8, 16]))
@torch.no_grad()
def test_a_dense_module_that_is_resized_as_its_original_is(centre, output_stride):
    dense = ecaffe.torch.densify(nn.Sequential(*[nn.AvgPool2d(2)] * 5), output_stride)

    def respond(image):
        return functional.interpolate(dense(as_batch(image)), image.shape[:2], mode="bilinear")[0, 0].numpy()

    assert_centred(respond, (320, 352), centre)


@a_few
@given(centre=centres, align=st.booleans())
@torch.no_grad()
def test_each_phase_in_the_loss(centre, align):
    dense = ecaffe.torch.densify(nn.Sequential(*[nn.AvgPool2d(2)] * 5), (8, 16), align=align)
    batch = as_batch(blob((320, 352), centre) - GREY)
    found = []

    def criterion(logits, _):
        found.append(centre_of(logits[0, 0].numpy()))
        return logits.mean()

    ecaffe.torch.phases_loss(dense(batch) * 1, batch[:, 0], dense, criterion=criterion)
    assert np.shape(found) == (8, 2)
    assert np.abs(np.subtract(found, centre)).max() < 1


@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.parametrize("size", [None, 224])
def test_a_box(here, number, size):
    """A box's edges move in steps of the map, so its error is averaged over the places within a step."""
    places = [(150 + 1.5 * step, 170 - 1.5 * step) for step in range(16)]
    photos = [blob((336, 336), centre) for centre in places]
    rows = ecaffe.localize(photos, backbone=flat_prototxt(Path("net"), number), output_stride=8, size=size).rows
    found = [(row["y"] + (row["height"] - 1) / 2, row["x"] + (row["width"] - 1) / 2) for row in rows]
    assert np.mean(found, 0) == pytest.approx(np.mean(places, 0), abs=1)


class Stretching(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(*(nn.Conv2d(channels, 2, 3, 2, 1, bias=False) for channels in (3, 2, 2, 2, 2)))
        for part in self.body:
            nn.init.constant_(part.weight, 1 / part.weight[0].numel())
        part.weight.data[0] = 0

    def forward(self, x):
        return functional.interpolate(self.body(x), x.shape[2:], mode="bilinear", align_corners=True)


def test_a_dense_onnx_segmenter_that_aligns_its_corners_agrees_with_its_original(here):
    """The original stretches its map, so it is the reference, and not the object."""
    exported(Stretching(), (320, 352), **FREE)
    image = blob((320, 352), (150, 200))
    blank = np.full_like(image, GREY)
    original = log_odds_of(ecaffe.load("m.onnx"))
    dense = log_odds_of(ecaffe.load("m.onnx", output_stride=8))
    assert centre_of(dense(image) - dense(blank)) == pytest.approx(centre_of(original(image) - original(blank)), abs=1)

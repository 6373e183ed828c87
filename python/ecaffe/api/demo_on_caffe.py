"""The demo's steps on Caffe: import, densify, verify, train, copy back."""

from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np
import skimage.data

from ecaffe import files, images
from ecaffe.api import exchange, nets, training
from ecaffe.api.demo_result import Demo
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.nets import backbones, resnet
from ecaffe.caffe.runtime import caffemodel, network, seeding
from ecaffe.caffe.runtime.weights import fit
from ecaffe.files import Progress
from ecaffe.hub import HUB_NAMES, HubError
from ecaffe.images import panels as drawing

OUTPUT_STRIDE = 4


def _own_net(folder: Path) -> None:
    net = resnet.ResNet((1, 1, 1, 1), bottleneck=False, classes=10, width=16).net()
    net.records["preprocessing"] = images.IMAGENET_RGB.record()
    caffemodel.write(folder / "weights.caffemodel", seeding.seeded_weights(graph.resolve(net).nodes[1:]).layers.items())
    files.write(folder / "deploy.prototxt", net.text())


def _response(net_file: Path, weights_file: Path, like: str, image: images.ImageArray) -> tuple[images.ImageArray, str]:
    """The evidence for the image's best class in each position of the blob `like`, over the image."""
    net = prototxt.read(net_file)
    size = (image.shape[0], image.shape[1])
    nodes = network.predicting(graph.resolve(net, size).nodes)
    nodes = nodes[: max(index for index, node in enumerate(nodes) if node.tops[0].name == like) + 1]
    weights = caffemodel.read(weights_file)
    features = network.Network(nodes, fit(nodes, weights).layers).run({"data": images.Preprocessing.of(net)(image)})[
        like
    ][0]
    evidence = np.tensordot(weights.layers["fc1000"][0], features, 1)
    best = evidence[evidence.mean((1, 2)).argmax()].clip(min=0)
    positions = [
        np.clip(np.round((np.arange(n) - float(a.center)) / float(a.step)), 0, a.size - 1).astype(int)
        for n, a in zip(size, nodes[-1].tops[0].axes)
    ]
    heat = cv2.applyColorMap(
        (255 * (best / (best.max() or 1)) ** 0.5).astype(np.uint8)[np.ix_(*positions)], cv2.COLORMAP_INFERNO
    )
    return (0.3 * image + 0.7 * heat[..., ::-1]).astype(np.uint8), f"{best.shape[0]} x {best.shape[1]} predictions"


def make_dense_and_train(out: Path, data: Path, steps: int, say: Callable[[str], None], progress: Progress) -> Demo:
    model = out / "resnet18"
    say(f"1. Importing {HUB_NAMES['resnet18']}")
    try:
        exchange.import_model(HUB_NAMES["resnet18"], model)
    except HubError:
        say("   Hugging Face cannot be reached, so the demo runs on a small ResNet of its own, with random weights.")
        model = out / "small-resnet"
        _own_net(model)
    pretrained = model.name == "resnet18"
    made = {
        "original": model / "deploy.prototxt",
        "weights": model / "weights.caffemodel",
        "dense net": model / "dense.prototxt",
    }

    say(f"2. Making it dense: a prediction every {OUTPUT_STRIDE} pixels, not every 32, from the same weights")
    nets.densify(made["original"], made["dense net"], output_stride=OUTPUT_STRIDE)

    say("3. Verifying on a photograph")
    photograph = skimage.data.chelsea()
    verification = nets.verify(made["original"], made["dense net"], weights=made["weights"], image=photograph)
    say(f"   {verification.summary()}")
    if not verification.ok:
        return Demo(pretrained, verification, None, made)
    features = backbones.trunk(prototxt.read(made["original"])).layers[-1].proto.top[0]
    panels = {"photograph": photograph}
    for name in ("original", "dense net"):
        panel, title = _response(made[name], made["weights"], features, photograph)
        panels[f"{name}: {title}"] = panel
    made["image"] = out / "response.jpg"
    images.write(made["image"], drawing.panels(panels, len(photograph)))

    say("4. Fine-tuning for segmentation, on generated shapes: this shows the steps, and says nothing of real data")
    made |= {"data": data, "runs": out / f"{model.name}-runs"}
    comparison = training.compare(
        "segment",
        made["data"],
        made["runs"],
        backbone=model,
        steps=steps,
        crop=128,
        rate=2e-4 if pretrained else 1e-3,
        progress=progress,
    )
    made |= {"report": made["runs"] / "report.html", "plot": made["runs"] / "densities.png"}
    return Demo(pretrained, verification, comparison, made)

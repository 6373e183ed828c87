"""The whole job in a few minutes: import, densify, verify, train, copy back."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import skimage.data

from ecaffe import files
from ecaffe.api import data, exchange, nets
from ecaffe.comparison.results import Comparison
from ecaffe.datasets import shapes
from ecaffe.equivalence import Verification
from ecaffe.errors import verb
from ecaffe.files import AnyPath, Progress, quietly
from ecaffe.graph import graph, prototxt
from ecaffe.interop.pretrained import HUB_NAMES
from ecaffe.interop.state_dicts import HubError
from ecaffe.models import backbones, resnet
from ecaffe.runtime import caffemodel, network, pictures, seeding
from ecaffe.runtime import panels as drawing
from ecaffe.runtime.weights import fit

OUTPUT_STRIDE = 4


@dataclass
class Demo:
    pretrained: bool
    verification: Verification
    comparison: Comparison | None
    files: dict[str, Path]


def _own_net(folder: Path) -> None:
    net = resnet.ResNet((1, 1, 1, 1), bottleneck=False, classes=10, width=16).net()
    net.records["preprocessing"] = pictures.IMAGENET_RGB.record()
    caffemodel.write(folder / "weights.caffemodel", seeding.seeded_weights(graph.resolve(net).nodes[1:]).layers.items())
    files.write(folder / "deploy.prototxt", net.text())


def _response(net_file: Path, weights_file: Path, like: str, picture: pictures.Picture) -> tuple[pictures.Picture, str]:
    """The evidence for the picture's best class in each cell of the blob `like`, over the picture."""
    net, size = prototxt.read(net_file), (picture.shape[0], picture.shape[1])
    nodes = network.predicting(graph.resolve(net, size).nodes)
    nodes = nodes[: max(index for index, node in enumerate(nodes) if node.tops[0].name == like) + 1]
    weights = caffemodel.read(weights_file)
    features = network.Network(nodes, fit(nodes, weights).layers).run(
        {"data": pictures.Preprocessing.of(net)(picture)}
    )[like][0]
    evidence = np.tensordot(weights.layers["fc1000"][0], features, 1)
    best = evidence[evidence.mean((1, 2)).argmax()].clip(min=0)
    cells = [
        np.clip(np.round((np.arange(n) - float(a.center)) / float(a.step)), 0, a.size - 1).astype(int)
        for n, a in zip(size, nodes[-1].tops[0].axes)
    ]
    heat = cv2.applyColorMap(
        (255 * (best / (best.max() or 1)) ** 0.5).astype(np.uint8)[np.ix_(*cells)], cv2.COLORMAP_INFERNO
    )
    return (0.3 * picture + 0.7 * heat[..., ::-1]).astype(np.uint8), f"{best.shape[0]} x {best.shape[1]} predictions"


@verb
def demo(
    out: AnyPath = "ecaffe-demo", *, steps: int = 150, say: Callable[[str], None] = print, progress: Progress = quietly
) -> Demo:
    """Import ResNet-18, make it dense, verify it, and compare the nets on generated shapes."""
    out = Path(out)
    model = out / "resnet18"
    say(f"1. Importing {HUB_NAMES['resnet18']}")
    try:
        exchange.import_model(HUB_NAMES["resnet18"], model)
    except HubError:
        say("   Hugging Face cannot be reached, so the demo runs on a small ResNet of its own, with random weights.")
        _own_net(model := out / "small-resnet")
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
    made["picture"] = out / "response.jpg"
    pictures.write(made["picture"], drawing.panels(panels, len(photograph)))

    say("4. Fine-tuning for segmentation, on generated shapes: this shows the steps, and says nothing of real data")
    made |= {"data": out / "shapes", "runs": out / f"{model.name}-runs"}
    shapes.generate(made["data"], train=96, val=32, side=160)
    comparison = data.compare(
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

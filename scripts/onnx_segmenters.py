"""Train four whole segmenters briefly, and take each from ONNX through densify, verify, tiles and export.

python scripts/onnx_segmenters.py OUT    # a few minutes; it needs the extra 'test', and prints the manual's table
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import onnxruntime
import segmentation_models_pytorch as smp
import torch
import torchvision

import ecaffe
from ecaffe import images
from ecaffe.arrays import Array, ImageArray
from ecaffe.datasets import shapes
from ecaffe.training.comparison.report import markdown

STEPS = 30
CLASSES = len(shapes.CLASSES)
TILE = 192
SIZES = [(128, 128), (192, 320), (416, 288)]


class Lraspp(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.net = torchvision.models.segmentation.lraspp_mobilenet_v3_large(weights_backbone=None, num_classes=CLASSES)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.net(x)["out"]


def trained(name: str) -> torch.nn.Module:
    torch.manual_seed(0)
    model = Lraspp() if name == "LRASPP" else getattr(smp, name)("resnet18", encoder_weights=None, classes=CLASSES)
    for part in model.modules():
        if isinstance(part, torch.nn.BatchNorm2d):
            part.momentum = 0.2  # so that the statistics settle in so few steps
    optimizer = torch.optim.Adam(model.parameters(), 1e-3)
    rng = np.random.default_rng(0)
    for _ in range(STEPS):
        drawn = [shapes.draw(rng, 96) for _ in range(4)]
        x = torch.tensor(np.concatenate([images.IMAGENET_RGB(image) for image, _ in drawn]))
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(x), torch.tensor(np.stack([y for _, y in drawn])).long()).backward()
        optimizer.step()
    return model.eval()


def write_onnx(model: torch.nn.Module, path: Path) -> None:
    names = {"input_names": ["x"], "output_names": ["y"], "dynamic_axes": {"x": {2: "height", 3: "width"}}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(model, (torch.zeros(1, 3, *SIZES[0]),), path, dynamo=False, **names)


def against_onnx_runtime(path: Path, net: object, weights: object, image: ImageArray) -> float:
    session = onnxruntime.InferenceSession(path)
    (wanted,) = session.run(None, {session.get_inputs()[0].name: images.IMAGENET_RGB(image)})
    (got,) = ecaffe.load(str(net), str(weights))(image).values()
    return float(np.abs(got - wanted[0]).max() / np.ptp(wanted))


def labelled(net: object, weights: object, image: ImageArray, tile: int | None) -> tuple[Array, bool]:
    """And whether the result is said to be approximate."""
    result = ecaffe.predict("segment", str(net), [image], weights=str(weights), tile=tile)
    return np.asarray(result.rows[0]["labels"]), any("approximate" in note for note in result.notes)


def row(name: str, out: Path) -> tuple[str, ...]:
    write_onnx(trained(name), source := out / f"{name}.onnx")
    net = ecaffe.import_model(source, out / name, size=SIZES[0])
    assert net.net and net.weights
    text = out / name / "dense.prototxt"
    weights = out / name / "dense.caffemodel"
    dense = ecaffe.densify(net.net, text, output_stride=8, weights=net.weights, weights_out=weights)
    assert dense.net and dense.weights
    ecaffe.export(dense.net, dense.weights, exported := out / name / "dense.onnx")
    imports = []
    exports = []
    moves = []
    agreements = []
    blends = False
    for size in SIZES:
        image = shapes.draw(np.random.default_rng(1), max(size))[0][: size[0], : size[1]]
        imports.append(against_onnx_runtime(source, net.net, net.weights, image))
        exports.append(against_onnx_runtime(exported, dense.net, dense.weights, image))
        report = ecaffe.verify(net.net, dense.net, weights=net.weights, image=image)
        if not report:
            sys.exit(f"{name} at {size}: {report.summary()}")
        moves.append(report.output_difference or 0)
        (whole, _), (tiled, is_blended) = (labelled(dense.net, dense.weights, image, tile) for tile in (None, TILE))
        agreements.append((whole == tiled).mean())
        blends |= is_blended
    tiles = f"{'blended' if blends else 'exact'}, {min(agreements):.1%}"
    return name, f"{np.max(imports):.0e}", f"{np.max(exports):.0e}", f"{np.max(moves):.2f}", tiles


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(parents=True, exist_ok=True)
    titles = (
        "net",
        "error of the import",
        "error of the dense export",
        "the dense output differs by",
        "its tiles, and the labels that equal the untiled ones",
    )
    print(markdown([titles, *(row(name, folder) for name in ("Unet", "FPN", "DeepLabV3Plus", "LRASPP"))]))

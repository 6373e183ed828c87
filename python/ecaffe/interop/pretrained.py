"""A backbone and its weights, from whatever names them."""

from pathlib import Path

from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath
from ecaffe.graph import prototxt
from ecaffe.graph.prototxt import NetFile
from ecaffe.interop import checkpoints
from ecaffe.models import vgg
from ecaffe.runtime import caffemodel
from ecaffe.runtime.caffemodel import Weights

HUB_NAMES = {"resnet18": "timm/resnet18.a1_in1k", "resnet50": "timm/resnet50.a1_in1k"}


def load(backbone: str, weights: AnyPath | None) -> tuple[NetFile, Weights]:
    """A run's or an import's folder, a known name, a hub model, a safetensors file, or a prototxt."""
    if Path(backbone, "deploy.prototxt").exists():
        backbone, weights = str(Path(backbone, "deploy.prototxt")), weights or Path(backbone, "weights.caffemodel")
    source = HUB_NAMES.get(backbone, backbone)
    path = Path(source)
    if source != "vgg16" and (path.suffix == ".safetensors" or not (path.is_file() or path.suffix == ".prototxt")):
        net, stored = checkpoints.load(source)
        return net, caffemodel.read(weights) if weights else stored
    if not weights:
        raise EcaffeError(f"The backbone {source} needs its pretrained caffemodel. Give it with --weights.")
    return vgg.classifier() if source == "vgg16" else prototxt.read(path), caffemodel.read(weights)

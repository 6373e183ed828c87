"""FCN baselines that are trained already: the published ones, or a user's own."""

from pathlib import Path

from ecaffe import files
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.inference.models import PixelModel
from ecaffe.caffe.nets.fcn import VOC_CLASSES
from ecaffe.caffe.runtime import caffemodel
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.weights import fit
from ecaffe.errors import EcaffeError
from ecaffe.paper.experiment import Experiment
from ecaffe.paper.voc.stages import with_classes
from ecaffe.training.run import Run


def _after_fc7(names: list[str]) -> list[str]:
    return names[names.index("fc7") + 1 :] if "fc7" in names else []


def rename_2015_layers(net: NetFile, weights: Weights) -> None:
    """The 2015 files give every layer after fc7 another name, in the same order. They also give an upsampler a
    bias, which is added to `net`."""
    layers = {node.name: node.layer for node in graph.resolve(net).nodes if node.weights}
    ours = _after_fc7(list(layers))
    theirs = _after_fc7(list(weights.layers))
    if len(ours) != len(theirs) or set(ours) & set(theirs):
        return
    for name, old_name in zip(ours, theirs):
        weights.layers[name] = weights.layers.pop(old_name)
        if old_name in weights.padded:
            weights.padded.add(name)
        layers[name].proto.convolution_param.bias_term = len(weights.layers[name]) > 1


def files_in(folder: Path, stride: int) -> list[Path]:
    found = [path for name in (f"fcn-{stride}s", f"fcn{stride}s") for path in folder.glob(f"{name}*.caffemodel")]
    return sorted(found, key=lambda path: ("atonce" in path.name, path))  # that is another net, with scaled skips


def _weights_file(given: Experiment, stride: int) -> Path:
    if not given.weights:
        return given.fetch(f"fcn-{stride}s", f"downloads/fcn-{stride}s.caffemodel", "--weights")
    found = files_in(given.weights, stride)
    if not found:
        raise EcaffeError(
            f"{given.weights}: it has no fcn-{stride}s*.caffemodel. Give the folder with all three FCN models; or a "
            "VGG-16 classifier, from which they are then trained."
        )
    return found[0]


def baseline(given: Experiment, stride: int, classes: int = VOC_CLASSES) -> Run:
    """The model as a folder like a run's. Its net's record 'published' says where it came from."""
    model = Run(given.out / f"fcn-{stride}s")
    if model.record_file.exists():
        raise EcaffeError(f"{given.out}: its FCNs were trained from a classifier. Give that, or another --out.")
    is_at_hand = given.weights or (given.out / f"downloads/fcn-{stride}s.caffemodel").exists()
    if model.weights.exists() and model.net.exists() and not is_at_hand:
        return model
    net = with_classes(prototxt.read(given.file(f"fcn-{stride}s", "deploy")), classes)
    path = _weights_file(given, stride)
    weights = caffemodel.read(path)
    if "scale_pool3" in weights.layers or "atonce" in path.name:
        raise EcaffeError(
            f"{path}: the 'at once' model scales its skips, so it is not this FCN-8s. "
            "Put fcn-8s-pascal or fcn8s-heavy-pascal in the folder."
        )
    rename_2015_layers(net, weights)
    checked = PixelModel(net, weights)
    net.records["preprocessing"] = checked.runner.preprocessing.record()
    net.records["published"] = {"origin": given.origin(path, f"fcn-{stride}s"), "notes": checked.notes}
    if longest := given.options.get("longest"):
        net.records["scale"] = {"longest": longest}
    fitted = Weights(fit(checked.runner.nodes, weights).layers)
    if not model.weights.exists():
        caffemodel.write(model.weights, fitted.layers.items(), weights.preprocessing)
    elif caffemodel.read(model.weights).digest() != fitted.digest():
        raise EcaffeError(f"{given.out}: its results are from other weights than {path}. Give those, or another --out.")
    if not model.net.exists() or model.net.read_text() != net.text():
        files.write(model.net, net.text())
    return model


def notes_on(model: Run, name: str) -> list[str]:
    record = prototxt.read_records(model.net)["published"]
    return [f"{name}'s weights are {record.get('origin', 'of unknown origin')}.", *record.get("notes", ())]

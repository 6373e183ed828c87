"""The verb that brings a model in from another framework."""

from pathlib import Path

from ecaffe import files, outputs
from ecaffe.api.arguments import Written
from ecaffe.api.configs.nets import ImportConfig
from ecaffe.api.verbs import verb
from ecaffe.caffe.convert import pretrained
from ecaffe.caffe.graph import graph
from ecaffe.caffe.runtime import caffemodel
from ecaffe.caffe.runtime.weights import fit
from ecaffe.errors import EcaffeError


@verb(ImportConfig)
def import_model(config: ImportConfig) -> Written:
    """Convert a model into deploy.prototxt and weights.caffemodel in the folder `out`.

    Example:
        ecaffe.import_model("timm/resnet18.a1_in1k", "resnet18")
    """
    net_file = Path(config.out, "deploy.prototxt")
    weights_file = Path(config.out, "weights.caffemodel")
    outputs.require_free([net_file, weights_file], [config.source])
    if Path(config.out, "run.json").exists():
        raise EcaffeError(f"{config.out}: it is a run's folder. Import into another.")

    cuts = [config.output] if isinstance(config.output, str) and config.output else list(config.output)
    net, weights, notes = pretrained.convert(str(config.source), config.size, cuts)
    placed = graph.resolve(pretrained.with_features(net))
    fitted = fit(placed.nodes, weights)
    written = Written(net_file, weights_file, notes)
    written.outputs = {blob.name: list(blob.dims) for blob in placed.outputs}
    caffemodel.write(weights_file, fitted.layers.items(), weights.preprocessing_to_carry)
    files.write(net_file, net.text())
    return written

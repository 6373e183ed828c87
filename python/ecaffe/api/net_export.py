"""Takes a prototxt and its weights out to another framework."""

from pathlib import Path

from ecaffe.api.arguments import Written
from ecaffe.api.net_arguments import predicting_nodes
from ecaffe.caffe.convert import checkpoints, pretrained
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.runtime.weights import fit, image_channels, preprocessing_for, require_finite
from ecaffe.errors import needing_extra
from ecaffe.files import AnyPath
from ecaffe.geometry import Size


def export_net(net: AnyPath, weights: AnyPath, out: AnyPath, size: Size | None) -> Written:
    described = prototxt.read(net)
    stored = pretrained.read_weights(weights)
    preprocessing, notes = preprocessing_for(stored, described.records.get("preprocessing"), described.source)
    if notes:
        described.records["preprocessing"] = preprocessing.record()
    channels = image_channels(graph.variants(described), stored)
    nodes = predicting_nodes(described, size, channels)
    fitted = fit(nodes, stored, advice="Give this net's weights.")
    require_finite(fitted.layers, stored.source)
    if Path(out).suffix.lower() == ".safetensors":
        return Written(None, Path(out), fitted.notes + checkpoints.save(described, fitted.layers, out))
    with needing_extra("export", "Writing ONNX"):
        from ecaffe.caffe.convert.onnx import exporting
    return Written(
        Path(out), None, notes + fitted.notes + exporting.write(described, nodes, fitted.layers, channels, out)
    )

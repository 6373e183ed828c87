"""The verb that brings a model in from another framework."""

from collections.abc import Collection
from pathlib import Path

from ecaffe import files
from ecaffe.api.arguments import Written, checked_size
from ecaffe.caffe.convert import pretrained
from ecaffe.caffe.graph import graph
from ecaffe.caffe.runtime import caffemodel
from ecaffe.caffe.runtime.weights import fit
from ecaffe.errors import verb
from ecaffe.files import AnyPath
from ecaffe.geometry import Size


@verb
def import_model(
    source: AnyPath, out: AnyPath, *, size: Size | None = None, output: str | Collection[str] = ()
) -> Written:
    """Convert a model into out/deploy.prototxt and weights.caffemodel."""
    outputs = [output] if isinstance(output, str) and output else list(output)
    net, weights, notes = pretrained.convert(str(source), checked_size(size), outputs)
    placed = graph.resolve(pretrained.with_features(net))
    fitted = fit(placed.nodes, weights)
    written = Written(Path(out, "deploy.prototxt"), Path(out, "weights.caffemodel"), notes)
    written.outputs = {blob.name: list(blob.dims) for blob in placed.outputs}
    caffemodel.write(Path(out, "weights.caffemodel"), fitted.layers.items(), weights.preprocessing_to_carry)
    files.write(Path(out, "deploy.prototxt"), net.text())
    return written

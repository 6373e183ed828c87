"""The verbs that bring a model in from another framework, and take it out again."""

from collections.abc import Collection
from pathlib import Path

from ecaffe import files
from ecaffe.api.arguments import Written, checked_size, predicting_nodes
from ecaffe.errors import EcaffeError, needing_extra, verb
from ecaffe.files import AnyPath
from ecaffe.graph import graph, prototxt
from ecaffe.graph.geometry import Size
from ecaffe.interop import checkpoints, pretrained
from ecaffe.runtime import caffemodel
from ecaffe.runtime.weights import fit, picture_channels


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
    caffemodel.write(Path(out, "weights.caffemodel"), fitted.layers.items())
    files.write(Path(out, "deploy.prototxt"), net.text())
    return written


@verb
def export(net: AnyPath, weights: AnyPath, out: AnyPath, *, size: Size | None = None) -> Written:
    """Write NAME.onnx, checked with ONNX Runtime at `size` and at another; or, for an imported model,
    NAME.safetensors under its original names."""
    kind = Path(out).suffix.lower()
    if kind not in (".onnx", ".safetensors"):
        raise EcaffeError(f"{out}: cannot tell the format. End the name in .onnx or .safetensors.")
    files.refuse_overwriting([out], [net, weights])
    described, stored = prototxt.read(net), caffemodel.read(weights)
    channels = picture_channels(graph.variants(described), stored)
    nodes = predicting_nodes(described, checked_size(size), channels)
    fitted = fit(nodes, stored, advice="Give this net's weights.")
    if kind == ".safetensors":
        return Written(None, Path(out), fitted.notes + checkpoints.save(described, fitted.layers, out))
    with needing_extra("export", "Writing ONNX"):
        from ecaffe.interop.onnx import exporting
    return Written(Path(out), None, fitted.notes + exporting.write(described, nodes, fitted.layers, channels, out))

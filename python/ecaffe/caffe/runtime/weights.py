"""Matching weights to a net's layers, strictly, in the original's shapes or the dense net's."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ecaffe.arrays import Array
from ecaffe.caffe.graph.graph import suspicion
from ecaffe.caffe.graph.layers.upsampling import is_fixed_bilinear
from ecaffe.caffe.graph.node import Node, Shape
from ecaffe.caffe.graph.placed import Variant
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.errors import EcaffeError, did_you_mean, listing
from ecaffe.geometry import size_text
from ecaffe.images.preprocessing import Preprocessing
from ecaffe.records import Record

_SUGGESTED = 12  # near names are slow to find, and only so many faults are shown
_ADVICE = "Give this net's weights, or name the layers that are meant to start afresh with --new A,B."


@dataclass
class Fitted:
    """Weights in the shapes of one net."""

    layers: dict[str, list[Array]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def bilinear(node: Node) -> Array:
    """The weights with which a Deconvolution interpolates each channel by itself."""
    assert node.weights
    rows, cols = (1 - abs(np.arange(w.kernel) - (w.kernel - 1) / 2) / w.stride for w in node.windows)
    weights = np.zeros(node.weights[0], np.float32)
    channels = np.arange(len(weights))
    weights[channels, channels % weights.shape[1]] = np.outer(rows, cols)
    return weights


def batch_norm_statistics(arrays: list[Array]) -> tuple[Array, Array]:
    """The mean and the variance; Caffe stores them as sums, with the total of their weights."""
    mean, variance, total = arrays
    share = 1 / total.item() if total.item() else 0
    return mean * share, variance * share


def _fit_array(array: Array, shape: Shape, node: Node, padded: bool) -> Array | None:
    """An InnerProduct's matrix and the filters of the convolution that stands for it are the same numbers."""
    if array.shape == shape:
        return array
    if array.size != math.prod(shape):
        return None
    if padded and array.shape == (1,) * (4 - len(shape)) + shape or array.size == 1:
        return array.reshape(shape)
    if padded and array.shape[:2] == (1, 1):
        array = array[0, 0]
    if node.type == "InnerProduct" and array.ndim == 4 and len(shape) == 2:
        matrix = array.reshape(len(array), -1)
        matrix = np.ascontiguousarray(matrix.T) if node.layer.proto.inner_product_param.transpose else matrix
        return matrix if matrix.shape == shape else None
    if node.type in ("Convolution", "EConv") and array.ndim == 2 and len(array) == shape[0]:
        return array.reshape(shape)
    return None


def fit(nodes: Iterable[Node], weights: Weights, new: Collection[str] = (), advice: str = _ADVICE) -> Fitted:
    """Weights for every layer that has them, but for the `new` ones, or an error that lists the faults."""
    fitted = Fitted()
    filled = []
    faults: list[str] = []
    weighted = {node.name: node for node in nodes if node.weights != []}
    for name in new:
        if name not in weighted:
            raise EcaffeError(f"--new names '{name}', but no layer with weights is.{did_you_mean(name, weighted)}")
    for name, node in weighted.items():
        given = weights.layers.get(name)
        if name in new or (node.weights is None and given is None):
            continue
        if given is None and is_fixed_bilinear(node):
            fitted.layers[name] = [bilinear(node)]
            filled += [] if node.layer.proto.convolution_param.HasField("weight_filler") else [name]
        elif given is None:
            spare = did_you_mean(name, weights.layers.keys() - weighted.keys()) if len(faults) < _SUGGESTED else ""
            faults.append(f"'{name}' has no weights.{spare}")
        elif node.weights is None:
            fitted.layers[name] = given
        else:
            arrays = [_fit_array(*pair, node, name in weights.padded) for pair in zip(given, node.weights)]
            fitted.layers[name] = [array for array in arrays if array is not None]
            if not len(given) == len(node.weights) == len(fitted.layers[name]):
                wanted, found = (" and ".join(map(size_text, s)) for s in (node.weights, [a.shape for a in given]))
                faults.append(f"'{name}' needs {wanted}, but the file has {found}.")
    if faults:
        found = listing(faults, "\n  ")
        raise EcaffeError(f"{weights.source} does not fit the net:\n  {found}\n{advice}{suspicion(weighted.values())}")
    if filled:
        fitted.notes.append(f"{weights.source} lacks the upsamplers {listing(filled)}: filled them bilinear.")
    if spare_layers := [name for name in weights.layers if name not in weighted]:
        fitted.notes.append(f"The net does not use these layers of {weights.source}: {listing(spare_layers)}.")
    return fitted


def preprocessing_for(weights: Weights, stated: Record | None, place: str) -> tuple[Preprocessing, list[str]]:
    """The weights' own preprocessing if it is known, else what the net at `place` states; and notes."""
    of_net = Preprocessing.parse(stated or {}, place)
    if weights.preprocessing is None:
        return of_net, []
    own = Preprocessing.parse(weights.preprocessing, weights.source)
    if own.is_same_as(of_net):
        return of_net, []
    return own, [f"Images get the weights' own preprocessing, and not the prototxt's: {own.text()}."]


def require_finite(layers: Mapping[str, list[Array]], source: str) -> None:
    faulty = [name for name, arrays in layers.items() if not all(np.isfinite(array).all() for array in arrays)]
    if faulty:
        raise EcaffeError(
            f"{source}: these layers' weights hold NaN or infinity: {listing(faulty)}. Their training has diverged, "
            "or the file is damaged. Use an earlier snapshot."
        )


def to_dense(original: Iterable[Node], dense: Iterable[Node], weights: Fitted, new: Collection[str] = ()) -> Fitted:
    """The original's weights in the dense net's shapes."""
    dense = list(dense)
    kinds = {node.name: node.type for node in dense if node.weights != []}
    layers = {name: arrays for name, arrays in weights.layers.items() if name in kinds}
    for node in original:
        arrays = weights.layers.get(node.name) if node.weights else None
        if arrays and node.layer.proto.inner_product_param.transpose and kinds.get(node.name) != node.type:
            layers[node.name] = [np.ascontiguousarray(arrays[0].T), *arrays[1:]]
        if arrays and is_fixed_bilinear(node) and node.name not in kinds and not _is_bilinear(node, arrays[0]):
            raise node.layer.error(
                "it is frozen like a bilinear upsampler, and the dense net replaces it, but its weights are "
                "not bilinear. Give it an lr_mult above 0, so that it is kept as a learned one."
            )
    return fit(
        dense,
        Weights(layers, "The original"),
        [name for name in new if name in kinds],
        "Is this its dense form?",
    )


def _is_bilinear(node: Node, array: Array) -> bool:
    return bool(np.allclose(array, bilinear(node), atol=1e-3))


def image_channels(variants: Iterable[Variant], weights: Weights | None) -> dict[str, int]:
    """The channels of each data blob that a convolution reads, as its weights tell them."""
    channels = {}
    for layer in (layer for variant in variants for layer in variant.layers):
        filters = weights.layers.get(layer.name) if weights else None
        if filters and filters[0].ndim == 4 and layer.proto.type in ("Convolution", "EConv") and layer.proto.bottom:
            channels[layer.proto.bottom[0]] = filters[0].shape[1] * layer.proto.convolution_param.group
    return channels

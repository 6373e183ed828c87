"""The densifier: one pass over the graph, with a rule for each layer in the dense region."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from fractions import Fraction

from ecaffe.caffe.graph import sources
from ecaffe.caffe.graph.graph import for_state, place, variants
from ecaffe.caffe.graph.layers import joins, losses, pooling
from ecaffe.caffe.graph.node import TYPES, Node, has_role, upsamples
from ecaffe.caffe.graph.placed import Graph, Variant
from ecaffe.caffe.graph.prototxt import Layer, NetFile
from ecaffe.caffe.graph.rewrite import RULES, Rewrite, Twin
from ecaffe.caffe.graph.schema import copy_of
from ecaffe.caffe.graph.windows import options_of
from ecaffe.errors import EcaffeError, did_you_mean, listing
from ecaffe.geometry import Blob, Size, Sizes, pair_text


@dataclass(frozen=True)
class Densification:
    """Which strides go (exactly one of the first three), and how the result is shaped."""

    start: str | None = None
    output_stride: int | None = None
    only: Sequence[str] = ()
    size: Size | None = None
    same_padding: bool = False
    average_head: bool = False
    pointwise: Collection[str] = ()

    def __post_init__(self) -> None:
        if [self.start is not None, self.output_stride is not None, bool(self.only)].count(True) != 1:
            raise EcaffeError("Say which strides go with one of --from, --output-stride and --only.")
        if self.output_stride is not None and self.output_stride < 1:
            raise EcaffeError(f"The output stride is {self.output_stride}. Give 1 or more.")


def _strides(node: Node) -> list[int]:
    if upsamples(node.type) or not node.windows:
        return [1, 1]
    return [window.stride for window in node.windows]


def _named(net: NetFile, graphs: list[Graph], name: str) -> Node:
    for graph in graphs:
        if found := next((node for node in graph.nodes if node.name == name), None):
            return found
    if any(layer.name == name for layer in net.layers):
        for graph in graphs:
            graph.whole()
    advice = did_you_mean(name, (layer.name for layer in net.layers)) or " 'ecaffe inspect' lists the layers."
    raise EcaffeError(f"{net.source}: no layer is named '{name}'.{advice}")


def _stride_chooser(net: NetFile, graphs: list[Graph], plan: Densification) -> Callable[[Node], list[bool]]:
    """A function that says whether a layer's stride goes, along rows and along columns."""
    if plan.only:
        for name in plan.only:
            node = _named(net, graphs, name)
            if max(_strides(node)) == 1:
                raise node.layer.error("it has no stride to remove. 'ecaffe inspect' shows the strides.")
        return lambda node: [node.name in plan.only and stride > 1 for stride in _strides(node)]
    limits = [Fraction(plan.output_stride or 1)] * 2
    if plan.start is not None:
        start = _named(net, graphs, plan.start)
        blob = (start.bottoms or start.tops)[0]
        if not blob.axes:
            raise start.layer.error("its input does not lie on the image. Start at a convolution or a pooling.")
        limits = [axis.step for axis in blob.axes]
    return lambda node: [
        stride > 1 and node.tops[0].axes[axis].step > limits[axis] for axis, stride in enumerate(_strides(node))
    ]


def _apply_rule(rewrite: Rewrite, plan: Densification) -> None:
    node = rewrite.node
    rule = RULES.get(node.type)
    if callable(rule):
        needs_shapes = node.type != "Silence" and not has_role(node.type, "loss")
        if needs_shapes and not all(blob.shape for blob in node.bottoms):
            raise rewrite.refusal("the shape of one of its bottoms cannot be told from the prototxt")
        rule(rewrite)
    elif node.type in plan.pointwise:
        joins.densify_join(rewrite)
    elif rule:
        raise rewrite.refusal(f"no rule for layer type {node.type}, which {rule}")
    else:
        record_checksums = f"If it treats each position alone, say so with --pointwise {node.type}"
        advice = did_you_mean(node.type, TYPES)
        raise rewrite.refusal(f"no rule for layer type {node.type}.{advice} {record_checksums}")


def _densify_graph(
    graph: Graph, plan: Densification, removes: Callable[[Node], list[bool]], names: set[str]
) -> list[Rewrite]:
    twins: dict[Blob, Twin] = {}
    rewrites = []
    sized = bool(plan.size or graph.variant.declared_size)
    for node in graph.nodes:
        inputs = [twins[blob] for blob in node.bottoms]
        rewrite = Rewrite(
            node=node,
            inputs=inputs,
            removed=removes(node),
            graph=graph,
            names=names,
            size_is_known=sized,
            same_padding=plan.same_padding,
            average_head=plan.average_head,
            twins=twins,
        )
        if node.type == "Pooling":
            pooling.refuse_empty_windows(rewrite)
        if any(rewrite.removed) or any(twin.is_dense for twin in inputs):
            _apply_rule(rewrite, plan)
        else:
            rewrite.layers.append(node.layer)
            rewrite.give(node.tops)
        for twin in rewrite.outputs:
            twins[twin.original] = twin
            if plan.average_head and twin.is_dense and not graph.variant.readers[twin.original.key]:
                losses.average(rewrite, twin.dense)
        rewrites.append(rewrite)
    graph.whole()  # a fault further on comes after any refusal, in the file's order
    return rewrites


def _merge(layer: Layer, forms: list[tuple[Variant, list[Layer]]]) -> list[Layer]:
    """One dense form for all the states that have the layer, or else one for each phase."""
    if not forms:
        return [layer]
    if all([x.proto for x in form] == [x.proto for x in forms[0][1]] for _, form in forms):
        return forms[0][1]
    if len({variant.state.phase for variant, _ in forms}) < len(forms):
        raise layer.error("its dense form differs between stages. Give each stage a copy of the layer.")
    return [for_state(part, variant.state) for variant, form in forms for part in form]


def home_graph(variant: Variant, size: Size | None, channels: Mapping[str, int] | None = None) -> Graph:
    """The net at the size that fixes its whole-map windows: the declared one if it has both, else `size`."""
    graph = place(variant, variant.declared_size or size, channels)
    if size and size != graph.size and not any(node.whole_map and node not in graph.statistics for node in graph.nodes):
        return place(variant, size, channels)
    return graph


def _note_on_outputs(rewrites: list[Rewrite]) -> list[str]:
    twins = (twin for x in rewrites for twin in x.outputs if not x.graph.variant.readers[twin.original.key])
    inexact = list(dict.fromkeys(f"'{twin.original.name}'" for twin in twins if not twin.exact and twin.original.axes))
    note = (
        f"The output {listing(inexact)} is not the original's: it comes through upsamplers that now have more "
        "positions to read and less to interpolate. 'ecaffe verify' says by how much it differs."
    )
    return [note] if inexact else []


def _sizes_of_fixed_padding(rewrites: list[Rewrite], earlier: Sizes | None) -> Sizes | None:
    """A dense layer has the pads that `same` gives its original at this size."""
    fixed = [x for x in rewrites if options_of(x.node.layer.proto).same and x.layers != [x.node.layer]]
    if not fixed:
        return None
    rows, cols = (
        math.lcm(*(x.node.tops[0].axes[axis].period for x in fixed), earlier.period[axis] if earlier else 1)
        for axis in (0, 1)
    )
    return Sizes(fixed[0].graph.size, (rows, cols), "its original pads other sizes in other ways")


def densify(net: NetFile, plan: Densification, channels: Mapping[str, int] | None = None) -> tuple[NetFile, list[str]]:
    """The equivalent dense net, and notes for its user."""
    graphs = [home_graph(variant, plan.size, channels) for variant in variants(net)]
    removes = _stride_chooser(net, graphs, plan)
    names = {name for layer in net.layers for name in (layer.proto.name, *layer.proto.top)}
    forms: dict[Layer, list[tuple[Variant, list[Layer]]]] = {layer: [] for layer in net.layers}
    notes = []
    removed = []
    every = []
    for graph in graphs:
        for layer, rewrite in zip(graph.variant.layers, _densify_graph(graph, plan, removes, set(names))):
            forms[layer].append((graph.variant, rewrite.layers))
            notes += rewrite.notes
            every.append(rewrite)
            if any(rewrite.removed):
                removed.append(f"{layer.name} ({pair_text(_strides(rewrite.node))})")
        notes += graph.notes
    layers = [part for layer in net.layers for part in _merge(layer, forms[layer])]
    dense = NetFile(layers, net.header, f"dense {net.source}", dict(net.records), net.comment)
    notes += _note_on_outputs(every)
    if sizes := _sizes_of_fixed_padding(every, net.sizes):
        dense.records["sizes"] = asdict(sizes)
        notes.append(f"The dense net holds for images of {sizes.text()}, as {sizes.why}. --size gives others.")
    if plan.size:
        dense.records["input"] = {"size": list(plan.size)}
        dense.layers = [replace(layer, proto=copy_of(layer.proto)) for layer in layers]
        for layer in dense.layers:
            sources.resize_source(layer, graphs[0].variant.declared_size, plan.size)
    if removed:
        dense.comment = f"Made dense by ecaffe. Strides removed: {', '.join(dict.fromkeys(removed))}."
    else:
        notes.append("There is no such stride to remove: the net is already that dense, and is unchanged.")
    return dense, list(dict.fromkeys(notes))

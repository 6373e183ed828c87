"""A net in one state (phase, level, stages), at one size, with every layer in its place."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from ecaffe.caffe.graph import layers as _layers  # noqa: F401  the types declare themselves
from ecaffe.caffe.graph import sources
from ecaffe.caffe.graph.node import TYPES, Node, has_role, infer
from ecaffe.caffe.graph.placed import Graph, Variant
from ecaffe.caffe.graph.prototxt import Layer, NetFile
from ecaffe.caffe.graph.schema import TEST, TRAIN, Message, NetState, copy_of
from ecaffe.caffe.graph.windows import options_of, write_windows
from ecaffe.errors import EcaffeError, did_you_mean
from ecaffe.geometry import Blob, Size

MAX_STATES = 64


class WrongSize(EcaffeError):
    """The net says that it does not hold for images of this size."""


def _meets(state: Message, rule: Message) -> bool:
    return bool(
        (not rule.HasField("phase") or rule.phase == state.phase)
        and (not rule.HasField("min_level") or state.level >= rule.min_level)
        and (not rule.HasField("max_level") or state.level <= rule.max_level)
        and set(rule.stage) <= set(state.stage)
        and set(rule.not_stage).isdisjoint(state.stage)
    )


def is_active(layer: Layer, state: Message) -> bool:
    if layer.proto.include:
        return any(_meets(state, rule) for rule in layer.proto.include)
    return not any(_meets(state, rule) for rule in layer.proto.exclude)


def in_state(net: NetFile, state: Message) -> list[Layer]:
    """The layers that Caffe runs in this state, each as a copy that has no rules left."""
    return [for_every_state(layer) for layer in net.layers if is_active(layer, state)]


def _states(net: NetFile) -> list[Message]:
    """The two phases, alone and with the stages and level that each `include` asks for."""
    wishes = {(net.header.state.level, tuple(net.header.state.stage)): None}
    for layer in net.layers:
        for rule in layer.proto.include:
            level = rule.min_level if rule.HasField("min_level") else min(rule.max_level, 0)
            wishes[level, tuple(rule.stage)] = None
    if 2 * len(wishes) > MAX_STATES:
        raise EcaffeError(f"{net.source}: more states than the limit of {MAX_STATES}. Split the net by stage.")
    return [NetState(phase=phase, level=level, stage=stages) for level, stages in wishes for phase in (TEST, TRAIN)]


def _check_wiring(layers: list[Layer]) -> None:
    written: set[str] = set()
    for index, layer in enumerate(layers):
        proto = layer.proto
        if not proto.type:
            raise layer.error('it has no type. Add one, such as type: "ReLU".')
        for name in proto.bottom:
            if name in written:
                continue
            if later := next((other for other in layers[index:] if name in other.proto.top), None):
                raise layer.error(
                    f"its bottom '{name}' is made only at line {later.line}: the net has a cycle, or is out "
                    "of order. Put every layer after the layers that feed it."
                )
            advice = did_you_mean(name, written) or " Add the layer or input that makes it."
            raise layer.error(f"no layer makes its bottom '{name}'.{advice}")
        for place, name in enumerate(proto.top):
            if name in written and list(proto.bottom[place : place + 1]) != [name]:
                raise layer.error(f"its top '{name}' is already made by another layer. Rename one.")
            written.add(name)


def variants(net: NetFile) -> list[Variant]:
    """Every distinct, well wired selection of the net's layers; TEST comes first."""
    found: dict[tuple[Layer, ...], Variant] = {}
    faults: list[tuple[list[Layer], EcaffeError]] = []
    for state in _states(net):
        layers = [layer for layer in net.layers if is_active(layer, state)]
        try:
            if layers and tuple(layers) not in found:
                _check_wiring(layers)
                found[tuple(layers)] = Variant(state, layers, net.sizes)
        except EcaffeError as error:
            faults.append((layers, error))
    # A state that the net was never meant for may be broken, but every layer needs one that works.
    covered = {layer for layers in found for layer in layers}
    for layers, fault in faults:
        if not covered.issuperset(layers):
            raise fault
    if not found:
        raise EcaffeError(f"{net.source}: its include and exclude rules leave no layer. Correct them.")
    return list(found.values())


def _place(variant: Variant, size: Size, channels: Mapping[str, int]) -> Iterator[Node]:
    blobs: dict[str, Blob] = {}
    with_weights: dict[str, Layer] = {}
    for layer in variant.layers:
        proto = layer.proto
        if layer.fault and proto.type in TYPES:
            raise layer.fault
        if proto.bottom:
            node = infer(layer, [blobs[name] for name in proto.bottom])
        elif proto.type in TYPES and proto.type != "Python" and not has_role(proto.type, "source"):
            raise layer.error("it has no bottom. Name the blob that it works on.")
        else:
            images = {name: channels.get(name) for name in proto.top if not variant.is_label(name)}
            node = sources.place_source(layer, variant.declared_size, size, images)
        if not proto.top and has_role(node.type, "layer", "source"):
            raise layer.error("it has no top. Name the blob that it makes.")
        if node.weights and (twin := with_weights.setdefault(proto.name, layer)) is not layer:
            raise layer.error(
                f"the layer at line {twin.line} has the same name, and weights are stored by name. Rename one."
            )
        node.tops = [
            replace(top, version=blobs[top.name].version + 1) if top.name in blobs else top for top in node.tops
        ]
        blobs.update((top.name, top) for top in node.tops)
        yield node


def suspicion(nodes: Iterable[Node]) -> str:
    """A sentence for an error about shapes, if one of the layers before it is of an unknown type."""
    unknown = [node for node in nodes if node.bottoms and node.type not in TYPES]
    if not unknown:
        return ""
    return (
        f"\nThe likely cause is '{unknown[-1].name}' ({unknown[-1].layer.place}): its type, {unknown[-1].type}, is not "
        f"known here, and was taken to keep its input's shape.{did_you_mean(unknown[-1].type, TYPES)}"
    )


def place(variant: Variant, size: Size | None = None, channels: Mapping[str, int] | None = None) -> Graph:
    """Place as many layers as can be. `channels` gives those of images whose data layer does not."""
    graph = Graph(variant, size or variant.declared_size or sources.NOMINAL_SIZE)
    if variant.sizes and not variant.sizes.allow(graph.size):
        first = variant.layers[0]
        graph.stop = first, WrongSize(f"{first.source}: {variant.sizes.refusal(graph.size)}")
        return graph
    try:
        for node in _place(variant, graph.size, channels or {}):
            graph.nodes.append(node)
    except EcaffeError as error:
        layer = variant.layers[len(graph.nodes)]
        graph.stop = (
            layer,
            error if error is layer.fault else EcaffeError(f"{error}{suspicion(graph.ancestors(layer.proto.bottom))}"),
        )
    return graph


def resolve(net: NetFile, size: Size | None = None, channels: Mapping[str, int] | None = None) -> Graph:
    """The net as it runs in the TEST phase, or in the first state that it has."""
    return place(variants(net)[0], size, channels).whole()


def for_every_state(layer: Layer) -> Layer:
    proto = copy_of(layer.proto)
    proto.ClearField("exclude")
    proto.ClearField("include")
    return replace(layer, proto=proto)


def for_state(layer: Layer, state: Message) -> Layer:
    """A copy of the layer that belongs to this phase alone."""
    layer = for_every_state(layer)
    layer.proto.include.add(phase=state.phase)
    return layer


def with_fixed_padding(net: NetFile) -> NetFile:
    """The net with the pads that `same` gives it at its own size, and free of any limit on its sizes.

    For training, after which it is a net of its own, and no longer stands for the one that was imported."""
    fixed = {}
    for node in resolve(net).nodes:
        if options_of(node.layer.proto).same:
            fixed[node.layer] = replace(node.layer, proto=copy_of(node.layer.proto))
            write_windows(options_of(fixed[node.layer].proto), node.windows)
    records = {name: record for name, record in net.records.items() if name != "sizes"}
    return replace(net, layers=[fixed.get(layer, layer) for layer in net.layers], records=records)

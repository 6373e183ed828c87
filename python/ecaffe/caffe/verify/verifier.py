"""Checks that a dense net computes what its original does.

1. Every blob of the original, against the dense blob on the original's lattice.
2. The original on shifted images, against the other phases, where no padding reaches.
3. Behind an upsampler that the dense net replaces, each layer on equal input; and how far the outputs then differ.
4. That the dense net's outputs are the original's.

A head whose window is fixed (InnerProduct, global pooling) runs on crops of the original's own maps,
so that the image may be larger than the net's declared size.
"""

import itertools
import math
from collections.abc import Callable, Mapping

import numpy as np

from ecaffe.arrays import Array
from ecaffe.caffe.graph.graph import place
from ecaffe.caffe.graph.node import Node, upsamples
from ecaffe.caffe.graph.placed import Graph, Variant
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.network import Network, outputs_of, predicting
from ecaffe.caffe.runtime.weights import Fitted, fit, to_dense
from ecaffe.caffe.verify import decoders
from ecaffe.equivalence import TOLERANCE, BlobCheck, Verification
from ecaffe.errors import EcaffeError, counted, listing
from ecaffe.geometry import Blob, Lattice, Size, overlap, pair_text, size_text

_STEPS = ("ArgMax", "Threshold")  # a rounding error may flip their output


class _Differs(Exception):
    def __init__(self, layer: str, difference: str) -> None:
        self.layer = layer
        self.difference = difference


def fixed_head(original: Graph, dense: Graph) -> set[Node]:
    """The layers from each whole-map window on that the dense net slides."""
    head: set[Node] = set()
    for node in original.nodes:
        twin = dense.makers.get(node.tops[0].key) if node.tops else None
        slides = node.whole_map and node not in original.statistics and not (twin and twin.whole_map)
        if slides or any(original.makers[blob.key] in head for blob in node.bottoms):
            head.add(node)
    return head


def _average_heads(original: Graph, dense: Graph) -> set[tuple[str, int]]:
    """The blobs from each mean of all predictions on, as `--head average` makes it, while no weights follow."""
    found: set[tuple[str, int]] = set()
    for node in dense.nodes:
        added = bool(node.tops) and node.tops[0].key not in original.makers
        starts = node.type == "Pooling" and node.whole_map and (added or node.name.endswith("_average"))
        if node.weights == [] and (starts or any(blob.key in found for blob in node.bottoms)):
            found.update(blob.key for blob in node.tops)
    return found


def dense_layers(home: Graph, nodes: list[Node], weights: Fitted, own: Weights | None) -> dict[str, list[Array]]:
    """The dense net's `own` weights, or else the original's."""
    return (fit(nodes, own, advice="Give the dense net's own.") if own else to_dense(home.nodes, nodes, weights)).layers


class _Verifier:
    def __init__(
        self, home: Graph, dense: Graph, weights: Fitted, channels: Mapping[str, int], own: Weights | None
    ) -> None:
        head = fixed_head(home, dense)
        layers = [layer for layer, node in zip(home.variant.layers, home.nodes) if node not in head]
        self.graph = place(Variant(home.variant.state, layers), dense.size, channels).whole()
        self.dense_graph = dense
        self.trunk = Network(predicting(self.graph.nodes), weights.layers)
        self.head = Network([node for node in predicting(home.nodes) if node in head], weights.layers)
        # The head runs after the whole trunk, so the dense net takes its layers in that order too.
        late = {blob.key for node in head for blob in node.tops}
        for node in dense.nodes:
            if any(blob.key in late for blob in node.bottoms):
                late.update(blob.key for blob in node.tops)
        nodes = sorted(predicting(dense.nodes), key=lambda node: any(blob.key in late for blob in node.tops))
        self.dense = Network(nodes, dense_layers(home, nodes, weights, own))
        by_key = {node.tops[0].key: node for node in (*self.trunk.nodes, *self.head.nodes) if node.tops}
        self.order = [by_key[node.tops[0].key] for node in predicting(home.nodes) if node.tops]
        self.in_head = head
        self.report = Verification(dense.size)
        self.checks: dict[Blob, BlobCheck] = {}
        self.interpolated: dict[tuple[str, int], Blob | None] = {}  # behind a replaced upsampler, with their twins
        self.replaced: list[str] = []
        self.left_out: list[str] = []
        self.home = home
        self.upsampled = False  # whether the original has done so by now
        self.statistics = {blob.key for node in home.statistics for blob in node.tops}
        self.averaged = _average_heads(home, dense)

    def twin(self, node: Node, blob: Blob) -> Blob | None:
        if blob.key in self.dense_graph.makers:
            return self.dense_graph.blob(blob.key)
        if node.type in ("Flatten", "Reshape") or upsamples(node.type):  # the dense net may drop these
            return None
        if self.dense_graph.stop:
            raise _Differs(self.dense_graph.stop[0].name, str(self.dense_graph.stop[1]))
        raise _Differs(node.name, f"the dense net has no blob '{blob.name}'")

    def replaces_upsampling(self, node: Node, twin: Blob | None) -> bool:
        """Whether the dense net does less of this layer's upsampling, as its input has more positions."""
        if not (node.type == "EdgePad" or upsamples(node.type) and node.windows) or not node.input.axes:
            return False
        maker = self.dense_graph.makers[twin.key] if twin else None
        if maker and maker.type == node.type and maker.input.axes:
            if node.type == "EdgePad":
                return [a.step for a in maker.input.axes] != [a.step for a in node.input.axes]
            if [w.stride for w in maker.windows] == [w.stride for w in node.windows]:
                return False
        self.replaced.append(node.name)
        return True

    def check_alignment(self, node: Node, twin: Blob | None) -> None:
        """Behind an upsampler, a Crop must still place its output as the original's does."""
        maker = self.dense_graph.makers[twin.key] if twin else None
        if maker and node.type == maker.type == "Crop":
            old, new = ([a.center - b.center for a, b in zip(n.tops[0].axes, n.bottoms[1].axes)] for n in (node, maker))
            if old != new:
                moved = pair_text([f"{float(b - a):g}" for a, b in zip(old, new)])
                raise _Differs(node.name, f"its offset moves the map by {moved} pixels")

    def lattices(self, node: Node, blob: Blob, twin: Blob) -> list[Lattice]:
        lattices = list(map(Lattice.between, blob.axes, twin.axes))
        if not all(lattice.is_whole and lattice.offset >= 0 for lattice in lattices):
            raise _Differs(node.name, "its positions do not lie on the original's; check its est, pad and stride")
        for lattice, axis, dense_axis in zip(lattices, blob.axes, twin.axes):
            if dense_axis.period > dense_axis.step and not self.upsampled:
                raise _Differs(
                    node.name, "its extra positions are upsampled, not computed; remove the stride before it"
                )
            extra = lattice.offset == 0 and node not in self.in_head and lattice.position(axis.size) < dense_axis.size
            if extra or lattice.position(axis.size - 1) >= dense_axis.size:
                raise _Differs(
                    node.name,
                    f"it is {size_text(twin.size)} with eST {pair_text([x.est for x in lattices])}, "
                    f"which does not give the original's {size_text(blob.size)}",
                )
        return lattices

    def compare(self, check: BlobCheck, wanted: Array, got: Array, whole: Array, where: str) -> None:
        if wanted.size != got.size:
            raise _Differs(check.layer, f"it has {got.size} values {where}, and the original {wanted.size}")
        scale = max(float(np.ptp(whole)), float(np.abs(whole).max()))
        error = float(np.abs(wanted - got.reshape(wanted.shape)).max()) / (scale or 1)
        if not math.isfinite(error):
            raise _Differs(check.layer, f"it has NaN or infinite values {where}; check the weights")
        check.error = max(check.error, error)
        if error > TOLERANCE:
            raise _Differs(check.layer, f"its values differ by {error:.2g} of their range {where}")

    def on_lattice(self, blob: Blob, twin: Blob) -> Array:
        """A view of the original's positions in the dense blob."""
        lattices = map(Lattice.between, blob.axes, twin.axes)
        positions = [slice(x.position(0), x.position(a.size - 1) + 1, int(x.est)) for x, a in zip(lattices, blob.axes)]
        values = self.dense[twin.name]
        return _part(values, positions)

    def crops(self, origin: Size) -> dict[str, Array]:
        """The head's inputs, cut from the trunk's maps at this pixel."""
        crops = {}
        for blob in self.head.inputs:
            values = self.trunk[blob.name] if blob.name in self.trunk.net.blobs else self.pictures[blob.name]
            positions = [slice(int(at / a.step), int(at / a.step) + a.size) for at, a in zip(origin, blob.axes)]
            crops[blob.name] = _part(values, positions)
        return crops

    def crop_origins(self) -> list[Size]:
        """The corners and the middle of the places where the head's window fits."""
        places = []
        for axis in (0, 1):
            pairs = [(b.axes[axis], self.graph.blob(b.key).axes[axis]) for b in self.head.inputs if b.axes]
            step = math.lcm(*(small.period for small, _ in pairs))
            last = min(((large.size - small.size) * small.step // step for small, large in pairs), default=0)
            if last < 0:
                raise EcaffeError("The image is smaller than the windows of the original's head. Use a larger one.")
            places.append(sorted({0, last // 2 * step, last * step}))
        return [(row, col) for row, col in itertools.product(*places)]

    def check_lattice(self, images: dict[str, Array]) -> None:
        self.pictures = images
        self.trunk.feed(images)
        self.dense.feed(images)
        head_started = False
        for node in sorted(self.order, key=lambda node: node in self.in_head):
            if node in self.in_head and not head_started:
                self.crop_origins()
                self.head.feed(self.crops((0, 0)))
                head_started = True
            self.check_node(node, self.head if head_started else self.trunk)

    def check_node(self, node: Node, network: Network) -> None:
        twins = [self.twin(node, blob) for blob in node.tops]
        self.upsampled |= upsamples(node.type)
        if node.tops[0].key in self.averaged:
            return self.report.notes.append(
                f"'{node.name}' comes from the mean of all predictions; it is not compared."
            )
        is_replaced = self.replaces_upsampling(node, twins[0])
        if is_replaced or any(b.key in self.interpolated for b in node.bottoms):
            self.check_alignment(node, twins[0])
            return self.check_behind_upsampler(node, network, twins, is_replaced)
        network.run_through(node)
        for blob, twin in zip(node.tops, twins):
            if twin is None:
                continue
            lattices = self.lattices(node, blob, twin)
            self.dense.run_through(self.dense_graph.makers[twin.key])
            wanted = network[blob.name]
            check = BlobCheck(
                node.name,
                blob.name,
                list(wanted.shape),
                list(self.dense[twin.name].shape),
                [int(x.est) for x in lattices],
            )
            self.report.blobs.append(check)
            got = self.on_lattice(blob, twin)
            self.compare(check, wanted, got, wanted, "on the original's lattice")
            check.lattice_positions = math.prod(axis.size for axis in blob.axes)
            check.constant = wanted.size > 1 and not np.ptp(wanted)
            self.checks[blob] = check
            if any(layer.proto.type in _STEPS for layer in self.dense_graph.variant.readers[twin.key]):
                got[...] = wanted.reshape(got.shape)
        return None

    def twin_of_input(self, blob: Blob) -> Blob | None:
        if blob.key in self.interpolated:
            return self.interpolated[blob.key]
        return self.dense_graph.blob(blob.key) if blob.key in self.dense_graph.makers else None

    def check_behind_upsampler(self, node: Node, network: Network, twins: list[Blob | None], is_replaced: bool) -> None:
        inputs = [(blob, self.twin_of_input(blob)) for blob in node.bottoms if blob.key in self.interpolated]
        known = [(blob, twin) for blob, twin in inputs if twin and decoders.shared_positions(blob, twin)]
        margins = decoders.margins_of(node, known) if len(known) == len(inputs) and not is_replaced else None
        network.run_through(node)
        for blob, twin in zip(node.tops, twins):
            if twin is None:  # what read a dropped upsampler now reads its input
                self.interpolated[blob.key] = twin = self.twin_of_input(node.input)
            else:
                self.interpolated[blob.key] = twin
                self.dense.run_through(self.dense_graph.makers[twin.key])
            if (
                twin is None
                or twin.name not in self.dense.net.blobs
                or node.type in ("Flatten", "Reshape")
                and twins[0] is None
            ):
                continue
            if margins is not None and (inner := decoders.shared_positions(blob, twin, margins)):
                self.compare_positions(node, blob, twin, network[blob.name], inner)
            elif not is_replaced:
                self.left_out.append(node.name)
            if every := decoders.shared_positions(blob, twin):
                wanted = _part(network[blob.name], every[0])
                got = _part(self.dense[twin.name], every[1])
                if wanted.size != got.size:
                    raise _Differs(node.name, f"it has {twin.channels} channels, and the original {blob.channels}")
                wanted[...] = got.reshape(wanted.shape)

    def compare_positions(
        self, node: Node, blob: Blob, twin: Blob, whole: Array, positions: tuple[decoders.Positions, ...]
    ) -> None:
        est = [part.step for part in positions[1]]
        check = BlobCheck(node.name, blob.name, list(whole.shape), list(self.dense[twin.name].shape), est)
        self.report.blobs.append(check)
        self.compare(
            check, _part(whole, positions[0]), _part(self.dense[twin.name], positions[1]), whole, "on equal input"
        )
        check.lattice_positions = math.prod(part.stop - part.start for part in positions[0])
        check.constant = whole.size > 1 and not np.ptp(whole)

    def output_difference(self) -> float | None:
        """Of the original as it runs by itself, from the dense net."""
        outputs = [blob for blob in outputs_of(self.order) if blob.key in self.interpolated]
        if not outputs:
            return None
        self.trunk.run(self.pictures)
        self.head.run(self.crops((0, 0)))
        gaps = []
        for blob in outputs:
            twin = self.interpolated[blob.key]
            whole = (self.head if blob.name in self.head.net.blobs else self.trunk)[blob.name]
            positions = decoders.shared_positions(blob, twin) if twin else None
            if twin is None or positions is None:
                return math.inf
            wanted = _part(whole, positions[0])
            got = _part(self.dense[twin.name], positions[1])
            if wanted.size != got.size:
                return math.inf
            gaps.append(
                np.abs(wanted - got.reshape(wanted.shape)).max() / (max(np.ptp(whole), np.abs(whole).max()) or 1)
            )
        return float(np.max(gaps))

    def check_outputs(self) -> None:
        """Nothing may come after the original's outputs, but for the mean of all predictions."""
        ends = {blob.key for blob in outputs_of(predicting(self.home.nodes))}
        for node in reversed(self.home.nodes):  # the dense net drops a last Flatten
            if node.type in ("Flatten", "Reshape") and node.tops[0].key in ends - self.dense_graph.makers.keys():
                ends.add(node.input.key)
        for node in self.dense.nodes:
            is_added = bool(node.tops) and node.tops[0].key not in self.home.makers
            if is_added and any(blob.key in ends for blob in node.bottoms):
                only_averages = node.tops[0].key in self.averaged and node.type == "Pooling"
                stays_an_output = any(other.tops[0].key in self.home.makers for other in self.descendants(node))
                if self.feeds_a_loss(node):
                    continue
                if not only_averages and not stays_an_output and node.type not in ("Flatten", "Reshape", "Split"):
                    raise _Differs(
                        node.name, f"it changes the output '{node.input.name}', and the original has no such layer"
                    )
                ends.update(top.key for top in node.tops if not stays_an_output and not only_averages)

    def feeds_a_loss(self, first: Node) -> bool:
        """Such as the layer that picks the original's positions for it."""
        tops = {top for node in (first, *self.descendants(first)) for top in node.tops}
        return any(
            node not in self.dense.nodes and not tops.isdisjoint(node.bottoms) for node in self.dense_graph.nodes
        )

    def descendants(self, first: Node) -> list[Node]:
        found = []
        blobs = set(first.tops)
        for node in self.dense.nodes:
            if node.tops and not blobs.isdisjoint(node.bottoms):
                found.append(node)
                blobs.update(node.tops)
        return found

    def check_moved(self, network: Network, shift: Size, clean_only: bool) -> None:
        """The network has run on an image that starts at pixel `shift`. Layers that work in place
        have overwritten each other, so the last of them stands for all."""
        flipped: set[str] = set()
        last = {blob.name: blob for node in network.nodes for blob in node.tops}
        for node in network.nodes:
            if node.type in _STEPS or any(blob.name in flipped for blob in node.bottoms):
                flipped.update(blob.name for blob in node.tops)
        for blob in last.values():
            if blob not in self.checks or blob.name in flipped or not blob.axes or blob.key in self.statistics:
                continue
            twin = self.dense_graph.blob(blob.key)
            own = []
            dense = []
            for axis, dense_axis, pixels in zip(blob.axes, twin.axes, shift):
                lattice = Lattice(axis.step / dense_axis.step, dense_axis.position_at(axis.center + pixels))
                usable = dense_axis.clean if clean_only else range(dense_axis.size)
                positions = overlap(axis.clean, range(axis.size)) if clean_only else range(axis.size)
                own.append([i for i in positions if pixels % dense_axis.period == 0 and lattice.position(i) in usable])
                dense.append([lattice.position(i) for i in own[-1]])
            if all(own):
                wanted = _positions(network[blob.name], own)
                got = _positions(self.dense[twin.name], dense)
                where = f"on the image {'shifted by' if clean_only else 'cropped at'} {size_text(shift)}"
                self.compare(self.checks[blob], wanted, got, network[blob.name], where)
                self.checks[blob].shifted_positions += len(own[0]) * len(own[1]) * clean_only
                self.checks[blob].lattice_positions += len(own[0]) * len(own[1]) * (not clean_only)

    def shifts(self) -> list[Size]:
        """Of the sparsest blob's phases: one step down, one across, and the last."""
        pairs = [(blob, self.dense_graph.blob(blob.key)) for blob in self.checks if blob.axes]
        dense = [(blob, twin) for blob, twin in pairs if max(self.checks[blob].est) > 1]
        if not dense:
            return []
        steps = [math.lcm(*(twin.axes[axis].period for _, twin in dense)) for axis in (0, 1)]
        last = [int(max(blob.axes[axis].step for blob, _ in dense)) - steps[axis] for axis in (0, 1)]
        return sorted({(steps[0], 0), (0, steps[1]), (max(last[0], 0), max(last[1], 0))} - {(0, 0)})

    def check_phases(self) -> None:
        for origin in self.crop_origins()[1:]:
            self.check_moved(self.head.run(self.crops(origin)), origin, clean_only=False)
        unshifted = self.pictures
        for rows, cols in self.shifts():
            # What wraps around lies past the dense net's image, so no clean position of it is compared.
            self.pictures = {k: np.roll(v, (-rows, -cols), (2, 3)) if v.ndim == 4 else v for k, v in unshifted.items()}
            self.check_moved(self.trunk.run(self.pictures), (rows, cols), clean_only=True)
            self.check_moved(self.head.run(self.crops((0, 0))), (rows, cols), clean_only=True)


def _part(values: Array, positions: list[slice]) -> Array:
    """These rows and columns of a map; a vector is one position, and is taken whole."""
    return values[..., positions[0], positions[1]] if values.ndim >= 4 and positions else values


def _positions(values: Array, positions: list[list[int]]) -> Array:
    return _part(values, [slice(c[0], c[-1] + 1, c[1] - c[0] if len(c) > 1 else 1) for c in positions])


def _on_the_lattice_alone(report: Verification) -> list[str]:
    """Return the dense blobs that no shifted image has checked. Of layers that work in place, the last counts."""
    last = {check.blob: check for check in report.blobs}
    return [name for name, check in last.items() if max(check.est, default=1) > 1 and not check.shifted_positions]


def verify(
    home: Graph,
    dense: Graph,
    weights: Fitted,
    make_input: Callable[[Blob], Array],
    channels: Mapping[str, int],
    own: Weights | None = None,
) -> Verification:
    """`home` is the original at the size of its fixed windows; `dense` is at the size to check."""
    verifier = _Verifier(home, dense, weights, channels, own)
    report = verifier.report
    made = {blob.name for node in verifier.trunk.nodes for blob in node.tops if blob.version == 0}
    wanted = [verifier.graph.blob(b.key) for b in (*verifier.trunk.inputs, *verifier.head.inputs) if b.name not in made]
    images = {blob.name: make_input(blob) for blob in dict.fromkeys(wanted)}
    try:
        if strange := [blob.name for blob in verifier.dense.inputs if blob.name not in images]:
            raise _Differs(strange[0], "the original has no such input")
        verifier.check_lattice(images)
        if dense.stop:
            raise _Differs(dense.stop[0].name, str(dense.stop[1]))
        verifier.check_outputs()
        report.output_difference = verifier.output_difference()
        verifier.check_phases()
    except _Differs as differs:
        report.layer = differs.layer
        report.difference = differs.difference
        return report
    if verifier.replaced:
        report.notes.append(f"These upsamplers are replaced, so their own values differ: {listing(verifier.replaced)}.")
    if verifier.left_out:
        report.notes.append(
            f"These layers share no inner position with the original's, and are not compared: "
            f"{listing(verifier.left_out)}."
        )
    if unshifted := _on_the_lattice_alone(report):
        report.notes.append(
            f"Only the original's own positions are compared in {counted(len(unshifted), 'blob')}, such as "
            f"'{unshifted[0]}'. The others count only where no padding reaches, so a larger --size may compare more."
        )
    if constant := [check.layer for check in report.blobs if check.constant]:
        report.notes.append(f"These layers gave one value everywhere, which proves little: {', '.join(constant[:8])}.")
    if len(constant) == len(report.blobs):
        report.difference = "every blob is constant, so nothing was shown; check the weights and the image"
    return report

"""Random graphs either verify or are refused by name. ECAFFE_RANDOM_GRAPHS sets how many."""

import os
import random
import re
from collections import Counter

import numpy as np

import ecaffe
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.node import TYPES
from ecaffe.caffe.runtime import caffemodel
from nets import conv, data, fc, layer, noise, pool, save, seed

COUNT = int(os.environ.get("ECAFFE_RANDOM_GRAPHS", 180))
EXAMPLES = [(kind, options) for kind, layer_type in sorted(TYPES.items()) for options in layer_type.examples]


class RandomNet:
    def __init__(self, rng):
        self.rng, self.count, self.strided = rng, 0, []
        self.size = rng.randint(17, 45), rng.randint(17, 45)
        self.text, top = data(1, 2, *self.size), "data"
        for _ in range(rng.randint(2, 6)):
            top = self.attempt(
                rng.choice(
                    [self.window] * 4 + [self.example] * 4 + [self.branches] * 2 + [self.skip, self.squeeze, self.u_net]
                ),
                top,
            )
        self.attempt(self.head, top)

    def attempt(self, grow, top):
        """Draw again until the original is a valid net."""
        for _ in range(30):
            text, strided = self.text, list(self.strided)
            try:
                grown = grow(top)
                graph.resolve(prototxt.parse(self.text))
                return grown
            except ecaffe.EcaffeError:
                self.text, self.strided = text, strided
        return top

    def add(self, make, *arguments, **options):
        self.count += 1
        self.text += make(f"n{self.count}", *arguments, **options)
        return f"n{self.count}"

    def window(self, top, strides=None):
        rng = self.rng
        square = rng.random() < 0.6
        kernels = [rng.randint(1, 4)] * 2 if square else [rng.randint(1, 4) for _ in "hw"]
        strides = strides or ([rng.choice([1, 2, 2, 3])] * 2 if square else [rng.randint(1, 2) for _ in "hw"])
        pads = [rng.randint(0, kernel - 1) * (rng.random() < 0.6) for kernel in kernels]
        options = " ".join(
            f"{name}_h: {pair[0]} {name}_w: {pair[1]}"
            for name, pair in (("kernel", kernels), ("stride", strides), ("pad", pads))
        )
        leaves_gaps = any(kernel < stride for kernel, stride in zip(kernels, strides))
        rounding = "FLOOR" if leaves_gaps and rng.random() < 0.9 else rng.choice(["CEIL", "FLOOR"])
        if rng.random() < 0.5:
            name = self.add(conv, top, f"{options} dilation: {rng.choice([1, 1, 2])} group: {rng.choice([1, 2])}")
        else:
            name = self.add(
                pool,
                top,
                f"{options} pool: {rng.choice(['MAX', 'AVE'])} round_mode: {rounding}",
            )
        self.strided += [[name]] * (max(strides) > 1)
        return name

    def branches(self, top):
        strides = [self.rng.choice([1, 2])] * 2
        before = list(self.strided)
        ends = [self.window(top, strides) for _ in range(self.rng.randint(2, 3))]
        self.strided = before + [ends] * (strides[0] > 1)  # their strides go together
        return self.add(layer, self.rng.choice(["Concat", "Eltwise"]), " ".join(ends))

    def skip(self, top):
        coarse = self.window(top, [2, 2])
        frozen = self.rng.choice(["", "param { lr_mult: 0 }"])
        options = f"kernel_size: {self.rng.choice([3, 4])} stride: 2 bias_term: false"
        up = self.add(conv, self.add(conv, coarse, "kernel_size: 1"), options, "Deconvolution", extra=frozen)
        fine = self.add(conv, top, "kernel_size: 1")
        crop = f"crop_param {{ offset: {self.rng.randint(0, 2)} }}"
        a, b = self.rng.sample([up, fine], 2)
        return self.add(layer, "Eltwise", f"{self.add(layer, 'Crop', f'{a} {b}', crop)} {b}")

    def u_net(self, top):
        coarse = self.add(conv, top, "kernel_size: 3 stride: 2 pad: 1")
        self.strided.append([coarse])
        mode = self.rng.choice(["", "mode: NEAREST coordinates: ASYMMETRIC"])
        up = self.add(layer, "Resize", coarse, f"resize_param {{ scale: 2 {mode} }}")
        joined = self.add(
            layer, "Concat", f"{self.add(layer, 'Crop', f'{up} {top}', 'crop_param { offset: 0 }')} {top}"
        )
        return self.add(layer, "TanH", self.add(conv, joined, "kernel_size: 3 pad: 1"))

    def example(self, top):
        """Any type that says how it is put on a map, in place half the time if it can be."""
        kind, options = self.rng.choice(EXAMPLES)
        if not TYPES[kind].in_place or top == "data" or self.rng.random() < 0.5:
            name = self.add(layer, kind, top, options)
            self.strided += [[name]] * ("stride" in options)
        else:
            self.add(layer, kind, top, options, name := top)
        return self.add(layer, "Sigmoid", name) if kind == "GroupNorm" else name  # or its mean would be mere rounding

    def squeeze(self, top):
        mean = self.add(pool, top, "global_pooling: true pool: AVE")
        form = self.rng.randrange(4)
        if form == 0:  # a pyramid's image-wide branch
            return self.add(layer, "Concat", f"{top} {self.add(layer, 'Resize', f'{mean} {top}')}")
        channels = graph.resolve(prototxt.parse(self.text)).nodes[-1].input.channels
        gate = self.add(layer, "Sigmoid", self.add(fc, mean, outputs=channels))
        if form == 1:
            return self.add(layer, "Axpy", f"{gate} {top} {self.add(layer, 'TanH', top)}")
        kind = self.rng.choice(["Scale", "Bias"])
        return self.add(layer, kind, f"{top} {gate}", f"{kind.lower()}_param {{ axis: 0 }}")

    def head(self, top):
        kind = self.rng.randrange(5)
        if kind == 0:
            return self.add(fc, top, self.rng.choice(["", "transpose: true"]))
        if kind == 1:
            return self.add(fc, self.add(pool, top, f"global_pooling: true pool: {self.rng.choice(['MAX', 'AVE'])}"))
        if kind == 2:
            flats = [self.add(layer, "Flatten", blob) for blob in (top, self.add(conv, top, "kernel_size: 2"))]
            return self.add(
                layer,
                "Softmax",
                self.add(fc, self.add(layer, "Concat", " ".join(flats))),
                "softmax_param { axis: -1 }",
            )
        return top

    def plan(self):
        rng = self.rng
        if self.strided and rng.random() < 0.5:
            plan = {"only": sum(rng.sample(self.strided, rng.randint(1, len(self.strided))), [])}
        elif self.strided and rng.random() < 0.4:
            plan = {"start": rng.choice(self.strided)[0]}
        else:
            plan = {"output_stride": rng.choice([1, 1, 2, 4])}
        return plan | ({"padding": "same"} if rng.random() < 0.08 else {})


def test_a_random_graph_verifies_or_is_refused_by_name(here):
    outcomes = Counter()
    for number in range(COUNT):
        net = RandomNet(random.Random(number))
        plan = net.plan()
        try:
            ecaffe.densify(save(net.text), "dense.prototxt", **plan)
        except ecaffe.EcaffeError as error:
            refusal = re.match(r"net.prototxt:\d+: cannot make 'n\d+' dense: ([^:.,]*)", str(error))
            assert refusal, (number, plan, error)
            outcomes[refusal[1]] += 1
            continue
        if 'name: "n' not in net.text:  # no layer fitted
            continue
        report = ecaffe.verify("net.prototxt", "dense.prototxt")
        assert report.ok, (number, plan, report.summary())
        outcomes["verified"] += 1
    print(dict(outcomes))
    assert outcomes["verified"] > 0.9 * outcomes.total()


SWAPS = {"MAX": "AVE", "AVE": "MAX", "true": "false", "false": "true", "CEIL": "FLOOR", "NEAREST": "LINEAR"}


def mutated(text, weights, rng):
    """One number, choice, connection or weight blob is changed. Returns the kind, the net and its weights."""
    kind, start = rng.choice(["number", "number", "choice", "connection", "weights"]), text.index("top:")
    if kind == "weights":
        layers = {name: list(arrays) for name, arrays in weights.items()}
        for arrays in rng.sample(list(layers.values()), bool(layers)):
            arrays[index] = arrays[index := rng.randrange(len(arrays))] * 1.2 + 0.1
        return kind, text, layers
    pattern = {
        "number": r"(?<!dim: )(?<=: )-?[\d.]+\b",
        "choice": "|".join(SWAPS),
        "connection": r'(?<=bottom: ")[^"]+',
    }
    places = [match for match in re.finditer(pattern[kind], text) if match.start() > start]
    if not places:
        return kind, text, weights
    old = rng.choice(places)
    if kind == "number":
        new = f"{float(old[0]) + rng.choice([-1, 1, 2]):g}"
    else:
        new = SWAPS.get(old[0]) or rng.choice(re.findall(r'top: "([^"]+)"', text[: old.start()]))
    return kind, text[: old.start()] + new + text[old.end() :], weights


def changes_the_output(x, wanted):
    """A net that no longer runs is no test of the checker."""
    try:
        got = ecaffe.load("mutant.prototxt", "mutant.caffemodel").run(x)
    except ecaffe.EcaffeError:
        return False
    return any(
        name not in got
        or got[name].shape != values.shape
        or np.abs(got[name] - values).max() > 0.02 * np.abs(values).max()
        for name, values in wanted.items()
    )


def test_any_one_change_of_a_dense_net_that_changes_its_output_fails(here):
    caught = Counter()
    for number in range(COUNT // 3):
        net = RandomNet(rng := random.Random(number))
        try:
            weights = seed(save(net.text))
            dense = ecaffe.densify(
                "net.prototxt", "dense.prototxt", weights=weights, weights_out="dense.caffemodel", **net.plan()
            )
            wanted = ecaffe.load(dense.net, dense.weights).run(x := noise(1, 2, *net.size))
        except ecaffe.EcaffeError:
            continue
        for _ in range(8):
            kind, text, layers = mutated(dense.net.read_text(), caffemodel.read(dense.weights).layers, rng)
            save(text, "mutant.prototxt")
            caffemodel.write("mutant.caffemodel", layers.items())
            if changes_the_output(x, wanted):
                report = ecaffe.verify(
                    "net.prototxt", "mutant.prototxt", weights=weights, dense_weights="mutant.caffemodel"
                )
                assert not report.ok, (number, kind, report.summary())
                caught[kind] += 1
                caught["with a decoder"] += "Resize" in net.text or "Deconvolution" in net.text
    print(dict(caught))
    assert len(caught) == 5 and min(caught.values()) >= 5

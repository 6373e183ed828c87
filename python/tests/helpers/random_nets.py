"""Random nets, from the examples that the layer types declare."""

import ecaffe
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.node import TYPES
from nets import conv, data, fc, layer, pool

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

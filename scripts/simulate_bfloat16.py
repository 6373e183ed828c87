"""What bfloat16 would do to a segmentation model, on any processor: python scripts/simulate_bfloat16.py RUN DATA

Filters and every layer's output are rounded to bfloat16, and sums stay in float32. That is the arithmetic of
`--precision bfloat16`, but not its code. It needs the extra `export`, for ml_dtypes.
"""

import sys
from collections.abc import Sequence
from typing import Any
from unittest import mock

import ml_dtypes
import numpy as np

import ecaffe
from ecaffe.runtime.caffemodel import Array
from ecaffe.runtime.planned import PlannedNet

errors: list[float] = []  # of each output, as a share of its range


def rounded(values: Array) -> Array:
    return values.astype(ml_dtypes.bfloat16).astype(np.float32)


class RoundingNet(PlannedNet):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.exact = PlannedNet(*arguments)
        for step in self.steps:
            if step.is_convolution:
                filters = self.net.params[step.proto.name][0].data
                filters[...] = rounded(filters)
        self.net.after_forward(self.round_tops)

    def round_tops(self, layer: int) -> None:
        for name in self.net.top_names[self.net._layer_names[layer]]:
            self.net.blobs[name].data[...] = rounded(self.net.blobs[name].data)

    def run(self, inputs: Sequence[Array]) -> list[Array]:
        outputs = super().run(inputs)
        for got, wanted in zip(outputs, self.exact.run(inputs)):
            errors.append(float(np.abs(got - wanted).max() / np.ptp(wanted)))
        return outputs


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    try:
        ecaffe.set_device("cpu")
        exact = ecaffe.evaluate("segment", *sys.argv[1:])
        with mock.patch("ecaffe.inference.predictor.PlannedNet", RoundingNet):
            reduced = ecaffe.evaluate("segment", *sys.argv[1:])
    except ecaffe.EcaffeError as error:
        sys.exit(f"error: {error}")
    print(f"mean IoU: {exact.score:.3f} in float32, {reduced.score:.3f} rounded to bfloat16")
    print(f"largest error in a picture, of its range: {np.median(errors):.1e} as a rule, {max(errors):.1e} at most")

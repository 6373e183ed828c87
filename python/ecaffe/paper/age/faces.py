"""Where a face lies in its image, and how it is cut out."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ecaffe import images
from ecaffe.arrays import ImageArray

SIDE = 224
# Where the landmarks go, as x + iy in parts of the side: eyes, nose, corners of the mouth.
TEMPLATE = np.array([0.35 + 0.40j, 0.65 + 0.40j, 0.50 + 0.57j, 0.375 + 0.73j, 0.625 + 0.73j])


@dataclass(frozen=True)
class Face:
    """The point z of the cut-out face, from 0 to 1 + i, is the image's corner + z * edge."""

    count: int | None = None  # of the faces found; None if none were sought
    corner: complex = 0
    edge: complex = 0

    @classmethod
    def marked(cls, count: int, landmarks: NDArray[np.float64]) -> "Face":
        """The similarity that fits the five points best, turned so that the eyes are level."""
        points = landmarks @ (1, 1j)
        template = TEMPLATE - TEMPLATE.mean()
        length = abs(np.vdot(template, points) / np.vdot(template, template))
        edge = length * np.exp(1j * np.angle(points[1] - points[0]))
        return cls(count, complex(points.mean() - edge * TEMPLATE.mean()), complex(edge))

    def cut(self, image: ImageArray) -> ImageArray:
        if not self.edge:
            return image
        side = int(np.clip(abs(self.edge), SIDE, 8 * SIDE))  # warped at its own scale, then shrunk smoothly
        step = self.edge / side
        matrix = (step.real, -step.imag, self.corner.real, step.imag, step.real, self.corner.imag)
        warped = Image.fromarray(image).transform(
            (side, side), Image.Transform.AFFINE, matrix, Image.Resampling.BILINEAR
        )
        return images.resized(np.asarray(warped), (SIDE, SIDE))


class FaceFinder(Protocol):
    method: str  # given, mtcnn or cascade
    source: str | None  # of MTCNN's weights
    notes: list[str]

    def __call__(self, image: ImageArray) -> Face: ...

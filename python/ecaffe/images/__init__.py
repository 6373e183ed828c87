"""Images as files, as arrays and as a net's input; and drawings of results. No engine is needed."""

from ecaffe.arrays import ImageArray
from ecaffe.images.editing import mirrored, mirrored_part, resized, shown, write
from ecaffe.images.preprocessing import IMAGENET_RGB, Preprocessing
from ecaffe.images.reading import PixelScale, given, read

__all__ = [
    "IMAGENET_RGB",
    "ImageArray",
    "Preprocessing",
    "PixelScale",
    "given",
    "mirrored",
    "mirrored_part",
    "read",
    "resized",
    "shown",
    "write",
]

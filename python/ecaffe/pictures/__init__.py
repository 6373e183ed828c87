"""Pictures as files, as arrays and as a net's input; and drawings of results. No engine is needed."""

from ecaffe.arrays import Picture
from ecaffe.pictures.editing import mirrored, mirrored_part, resized, shown, write
from ecaffe.pictures.preprocessing import IMAGENET_RGB, Preprocessing
from ecaffe.pictures.reading import Reading, given, read

__all__ = [
    "IMAGENET_RGB",
    "Picture",
    "Preprocessing",
    "Reading",
    "given",
    "mirrored",
    "mirrored_part",
    "read",
    "resized",
    "shown",
    "write",
]

"""The kinds of array that all parts pass to each other."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float32]
ImageArray = NDArray[Any]  # height x width x RGB or more bands, from 0 to 255; float32 if it was scaled

PRECISIONS = ("float32", "tf32", "bfloat16")  # in the order of the kernels' own list

"""One pass of the original's own code over some shifts of the image."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import torch

from ecaffe.errors import EcaffeError
from ecaffe.geometry import size_text
from ecaffe.torch.phases.grids import Atlas, Grid, Pair
from ecaffe.torch.phases.request import Request
from ecaffe.torch.phases.shifts import Need, Shifts
from ecaffe.torch.phases.symbols import example_shape
from ecaffe.torch.phases.tensor import Observer, Phases, Place, Traversal
from ecaffe.torch.phases.trees import Arguments, found_in, named_tensors, substituted
from ecaffe.torch.rules import dispatch  # noqa: F401  it gives Phases their operations

UNSHIFTED = Need((1, 1), ((0, 0),))
DETECTOR = (
    "cannot make a whole detector dense: it takes a list of images, and its boxes are no map.\n"
    "Make its backbone dense (density=2), and give its anchors the finer strides."
)


def image_in(arguments: Arguments) -> torch.Tensor:
    """The first tensor with four axes."""
    tensors = found_in(arguments)
    image = next((tensor for tensor in tensors if tensor.dim() == 4), None)
    if isinstance(image, Phases):
        raise EcaffeError("This module holds a dense one already. Give densify the original.")
    if image is not None:
        return image
    given = [*arguments[0], *arguments[1].values()]
    if any(isinstance(value, list | tuple) and [x.dim() for x in found_in(value)[:1]] == [3] for value in given):
        raise EcaffeError(DETECTOR)
    shape = size_text(tensors[0].shape) if tensors else "nothing"
    if any(tensor.dim() == 5 for tensor in tensors):
        raise EcaffeError(
            f"cannot make a 3-D net dense: it was given {shape}, and only rows and columns have phases.\n"
            "If it takes each frame or slice alone, make that part dense and give it the frames as a batch."
        )
    raise EcaffeError(
        f"The dense module was given no image, but {shape}. Give a tensor of batch x channels x height x width.\n"
        "A 1-D net cannot be made dense as it is. Write it with Conv2d and kernels of 1 x k, and give it a height of 1."
    )


def image_axes(tensor: torch.Tensor, image: torch.Tensor) -> Pair | None:
    """The rows and columns of an input that moves with the image, as a mask does; None for any other."""
    shape = list(example_shape(tensor.shape))
    (batch, _, *size) = example_shape(image.shape)
    if shape[-2:] == size:
        return len(shape) - 2, len(shape) - 1
    return (1, 2) if len(shape) == 4 and shape[:3] == [batch, *size] else None


def called(module: torch.nn.Module, method: str) -> Callable[..., Any]:
    return module if method == "forward" else getattr(module, method)


@dataclass(frozen=True)
class Pass:
    needs: tuple[Need, ...] = (UNSHIFTED,)
    period: Pair = (1, 1)  # the image's own
    aligned: bool = False
    partial: bool = False  # other passes compute the other shifts


@dataclass
class Outcome:
    result: Any
    run: Traversal

    @property
    def phases(self) -> dict[str, Phases]:
        """The outputs that depend on the image."""
        return {name: tensor for name, tensor in named_tensors(self.result).items() if isinstance(tensor, Phases)}


def run_pass(
    module: torch.nn.Module,
    request: Request,
    arguments: Arguments,
    shifts: Pass = Pass(),  # noqa: B008  it is frozen
    observer: Observer | None = None,
) -> Outcome:
    image = image_in(arguments)
    batch, _, height, width = example_shape(image.shape)
    grid = Grid((height, width), (Fraction(1), Fraction(1)))
    run = Traversal(
        module=module,
        request=request,
        shifts=Shifts(shifts.needs, shifts.aligned),
        atlas=Atlas(grid, request.stride),
        batch=batch,
        partial=shifts.partial,
        observer=observer,
    )

    def with_phases(tensor: torch.Tensor) -> torch.Tensor:
        axes = image_axes(tensor, image)
        if axes is None:
            return tensor
        phases = Phases(tensor, True, Place((1, 1), grid, axes), run).spread(shifts.period)
        if phases.values is tensor:  # a module may change its input in place, and other passes need it as it was
            phases.values = tensor.clone()
        return phases

    args, kwargs = substituted(arguments, with_phases)
    return Outcome(called(module, request.method)(*args, **kwargs), run)

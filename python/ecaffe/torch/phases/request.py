"""What a dense module was asked for."""

from dataclasses import dataclass

from ecaffe.torch.phases.grids import Pair


@dataclass(frozen=True)
class Request:
    """It has an `output_stride` or a `density`, never both. The rest are `densify`'s options."""

    output_stride: Pair | None = None
    density: Pair | None = None
    align: bool = False
    method: str = "forward"
    maps: bool = False
    phases_at_once: int | None = None
    stride: Pair | None = None
    channels_last: bool | None = None
    share: bool = True  # else every phase runs from the image on, and so is exact at the border too
    average: bool = True  # a module that upsamples gives the mean of its phases
    places: bool = False  # work out on which pixels each map lies, which a call does not need
    pixels_at_once: int | None = None  # bounds the phases of a pass, where `phases_at_once` does not

    def at_once(self, pixels: int, needs_all: bool) -> int | None:
        """The phases of one pass over images of so many pixels in all; None for all of them."""
        if self.phases_at_once or not self.pixels_at_once or needs_all:
            return self.phases_at_once
        return max(self.pixels_at_once // max(pixels, 1), 1)

    def step_for(self, stride: Pair) -> Pair:
        """The stride that a map of this one is to have. It may not divide it."""
        if self.output_stride:
            return self.output_stride
        assert self.density
        return max(stride[0] // self.density[0], 1), max(stride[1] // self.density[1], 1)

"""Where a blob's positions lie on the image. Everything that needs a stride, an offset or a
receptive field takes it from here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ecaffe.arrays import Array

Size = tuple[int, int]  # height, width


@dataclass(frozen=True, slots=True)
class Window:
    """Along one axis, output position i reads the input positions i * stride - pad + tap * spacing."""

    kernel: int
    stride: int = 1
    pad: int = 0
    est: int = 1
    dilation: int = 1
    overhang: int = 0  # how far past the padded input a window may hang
    clipped: bool = False  # windows must start on the input or on the padding before it

    @property
    def spacing(self) -> int:
        return self.est * self.dilation

    @property
    def span(self) -> int:
        """Positions from the first tap to the last."""
        return (self.kernel - 1) * self.spacing

    @property
    def growth(self) -> int:
        """How many more places a window has than the input has positions."""
        growth = 2 * self.pad - self.span + self.overhang
        return min(growth, self.pad) if self.clipped else growth


@dataclass(frozen=True, slots=True)
class Placement:
    """Along one axis, position i of a feature map is centred on pixel `first + i * step` of the image."""

    first: float
    step: float

    def resized(self, old: int, new: int) -> "Placement":
        """On the same image, once it is resized from `old` pixels to `new`."""
        return self.scaled(new / old)

    def scaled(self, factor: float) -> "Placement":
        return Placement((self.first + 0.5) * factor - 0.5, self.step * factor)


def kernel_lean(energy: Sequence[float]) -> float:
    """Return by how many taps a kernel's centre of mass lies past its middle, from its squared weights at each tap."""
    total = sum(energy)
    if not 0 < total < math.inf:
        return 0
    return sum(tap * weight for tap, weight in enumerate(energy)) / total - (len(energy) - 1) / 2


def useful_lean(lean: float, first: float, stride: float) -> float:
    """Return the part of the kernels' lean, in pixels, that makes up for where the windows put the first position.

    ResNet-18's windows put it on pixel 0, and not on 15.5, the middle of its stride. Training on centred objects makes
    its kernels lean 10 pixels towards there, and that is where its features fit labels best. Any other lean is noise.
    """
    to_middle = (stride - 1) / 2 - first
    return min(max(lean, min(to_middle, 0)), max(to_middle, 0))


def place_on_image(feature_map: "Array", placements: Sequence[Placement], size: Size) -> "Array":
    """Interpolate the last two axes bilinearly between the positions' centres, to one value for each pixel.

    Pixels beyond the outermost centres repeat them. Stretching a map over the image is right only if it lies in the
    middle, and a dense one does not: VGG's 28 positions run from pixel 15.5 to 231.5 of 224.
    """
    import numpy as np  # `ecaffe --help` loads this module

    for axis, placement, length in zip((-2, -1), placements, size):
        last = feature_map.shape[axis] - 1
        positions = ((np.arange(length) - placement.first) / placement.step).clip(0, last)
        before = positions.astype(int)
        weight = (positions - before).astype(np.float32)
        if axis == -2:
            weight = weight[:, None]
        lower = feature_map.take(before, axis)
        upper = feature_map.take(np.minimum(before + 1, last), axis)
        feature_map = lower + weight * (upper - lower)
    return feature_map


@dataclass(frozen=True, slots=True)
class Axis:
    """The rows or the columns of a blob. Distances are in pixels of the image."""

    length: Fraction  # before rounding up; unlike sizes, two lengths compare alike on any image
    step: Fraction  # from one position to the next
    center: Fraction  # of position 0
    first: Fraction  # the first and last pixel that position 0 depends on
    last: Fraction
    clean: range  # the positions that no padding reaches
    period: int = 1  # the least shift of the image that only moves the positions; more than `step` if upsampled
    everywhere: bool = False  # every position depends on the whole image, or on its size

    @staticmethod
    @lru_cache
    def of_image(size: int) -> "Axis":
        return Axis(Fraction(size), Fraction(1), Fraction(0), Fraction(0), Fraction(0), range(size))

    @property
    def size(self) -> int:
        return math.ceil(self.length)

    @property
    def placement(self) -> Placement:
        return Placement(float(self.center), float(self.step))

    @property
    def receptive_field(self) -> int:
        return math.ceil(self.last - self.first) + 1

    def slide(self, window: Window) -> "Axis":
        """The output of a convolution or a pooling."""
        start = -window.pad
        span = window.span
        stride = window.stride
        return Axis(
            (self.length + window.growth) / stride,
            self.step * stride,
            self.center + self.step * (2 * start + span) / 2,
            self.first + self.step * start,
            self.last + self.step * (start + span),
            range(-((start - self.clean.start) // stride), -((start + span - self.clean.stop) // stride)),
            math.lcm(self.period, (self.step * stride).numerator),
            self.everywhere,
        )

    def spread(self, window: Window) -> "Axis":
        """The output of a deconvolution."""
        step = self.step / window.stride
        pad = window.pad
        span = window.span
        stride = window.stride
        size = stride * (self.size - 1) + span + 1 - 2 * pad
        clean = range(stride * (self.clean.start - 1) + span + 1 - pad, stride * self.clean.stop - pad)
        return Axis(
            Fraction(size),
            step,
            self.center + step * (2 * pad - span) / 2,
            self.first + step * (pad - span),
            self.last + step * pad,
            overlap(clean, range(size)),
            self.period,
            self.everywhere,
        )

    def cut(self, start: int, length: Fraction) -> "Axis":
        """The positions from `start` on, which may lie outside."""
        shift = self.step * start
        clean = overlap(range(self.clean.start - start, self.clean.stop - start), range(math.ceil(length)))
        center, first, last = (pixel + shift for pixel in (self.center, self.first, self.last))
        return replace(self, length=length, center=center, first=first, last=last, clean=clean)

    def joined(self, other: "Axis") -> "Axis":
        """Position by position with another branch. The first branch gives the position."""
        first, last = min(self.first, other.first), max(self.last, other.last)
        clean = overlap(self.clean, other.clean)
        period = math.lcm(self.period, other.period)
        everywhere = self.everywhere or other.everywhere
        return replace(self, first=first, last=last, clean=clean, period=period, everywhere=everywhere)

    def given(self, statistic: "Axis") -> "Axis":
        """Once each position has been handed a statistic of a whole map."""
        return replace(self.joined(statistic), clean=range(0), everywhere=True)

    def position_at(self, pixel: Fraction) -> Fraction:
        return (pixel - self.center) / self.step


def overlap(a: range, b: range) -> range:
    return range(max(a.start, b.start), min(a.stop, b.stop))


@dataclass(frozen=True, slots=True)
class Lattice:
    """Position i of an original blob is position offset + i * est of its dense twin, along one axis."""

    est: Fraction
    offset: Fraction

    @classmethod
    def between(cls, original: Axis, dense: Axis) -> "Lattice":
        return cls(original.step / dense.step, dense.position_at(original.center))

    @property
    def is_whole(self) -> bool:
        return self.est.denominator == self.offset.denominator == 1

    def position(self, index: int) -> int:
        return int(self.offset + index * self.est)


@dataclass(frozen=True, eq=False, slots=True)
class Blob:
    """One value of a named blob: a layer that works in place makes the next version."""

    name: str
    shape: tuple[int, ...] | None = None  # None where it cannot be told without running the net
    axes: tuple[Axis, ...] = ()  # rows and columns, if it lies on the image; a vector is one position
    version: int = 0

    @property
    def key(self) -> tuple[str, int]:
        return self.name, self.version

    @property
    def size(self) -> Size:
        return self.axes[0].size, self.axes[1].size

    @property
    def dims(self) -> tuple[int, ...]:
        return self.shape or ()

    @property
    def channels(self) -> int:
        return self.dims[1]


@dataclass(frozen=True)
class Framing:
    """The net takes least + k * period pixels, and scores all but `before` and `after` of them."""

    before: int = 0
    after: int = 0
    least: int = 1
    period: int = 1

    def fitting(self, length: int) -> int:
        """The shortest input that the net takes, of at least this length."""
        return self.least + math.ceil(max(length - self.least, 0) / self.period) * self.period

    def input_for(self, scored: int) -> int:
        return self.fitting(self.before + scored + self.after)


def shrunk_size(size: Size, longest: int) -> Size:
    """With its longer side at most `longest`; 0 keeps the size. 375x500 at 250 gives 188x250."""
    scale = min(longest / max(size), 1) if longest else 1
    return max(round(size[0] * scale), 1), max(round(size[1] * scale), 1)


def pair_text(values: Sequence[object]) -> str:
    """'4' for (4, 4), '2x4' for (2, 4)."""
    return str(values[0]) if values[0] == values[1] else size_text(values)


def size_text(values: Sequence[object]) -> str:
    return "x".join(map(str, values))


@dataclass(frozen=True)
class Sizes:
    """The images that a net holds for: those of `like`'s size, give or take whole periods. A period of 0 fixes it."""

    like: Size
    period: Size
    why: str

    def allow(self, size: Sequence[int]) -> bool:
        gaps = [own - other for own, other in zip(self.like, size)]
        return not any(gap % period if period else gap for gap, period in zip(gaps, self.period))

    def text(self) -> str:
        if not any(self.period):
            return f"{size_text(self.like)} only"
        return f"{size_text(self.like)}, give or take multiples of {pair_text(self.period)} pixels"

    def refusal(self, size: Sequence[int]) -> str:
        return (
            f"it holds for images of {self.text()}, and not for {size_text(size)}, as {self.why}. Resize or pad them."
        )

"""Rules for operations that slide a window.

A window of stride s runs with stride 1, and every s-th position of the result is one of s new phases. So the
borders are those of the dilated net. Aligned phases move the map instead, and keep the window as it is.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch.nn import functional

from ecaffe.geometry import kernel_lean
from ecaffe.torch.phases.grids import Pair, Pixel
from ecaffe.torch.phases.shifts import APART, common_period
from ecaffe.torch.phases.symbols import example, has_symbols
from ecaffe.torch.phases.tensor import MAP_AXES, Phases, Place
from ecaffe.torch.rules.calls import Call

TRANSPOSED = (3, 2)


@dataclass(frozen=True)
class TorchWindow:
    """Along one axis."""

    span: int
    stride: int
    pad: int
    ceil: bool = False

    @property
    def overhang(self) -> int:
        """Rounding up lets the last window pass the far padding, but it must start before that."""
        return min(self.stride - 1, self.span - 1 - self.pad) if self.ceil else 0

    @property
    def offset(self) -> float:
        """The input position on which the first window is centred."""
        return (self.span - 1) / 2 - self.pad

    def output_size(self, positions: int) -> int:
        return (positions + 2 * self.pad + self.overhang - self.span) // self.stride + 1


@dataclass(frozen=True)
class Sweep:
    """How a window is to pass along one axis of a padded map."""

    stride: int
    skipped: int  # positions at the start
    extra: int  # positions past the far padding


Slide = Callable[[torch.Tensor, Sequence[Sweep]], torch.Tensor]


def pair(value: Any) -> Pair:
    first, last = (value[0], value[-1]) if isinstance(value, (tuple, Sequence)) else (value, value)
    if type(first) is int and type(last) is int:
        return first, last
    return int(example(first)), int(example(last))


def map_size(tensor: Phases) -> Pair:
    return tensor.extent[-2], tensor.extent[-1]


def as_map(call: Call) -> Place:
    """The place of an input that the operation takes as batch x channels x rows x columns."""
    place = call.input.place
    if place.axes == MAP_AXES or place.pooled:
        return replace(place, uniform=frozenset()) if place.uniform else place
    if place.axes == TRANSPOSED:
        return replace(call.unordered(), axes=TRANSPOSED)
    place = call.unordered()
    return Place(APART, call.run.atlas.of_map(map_size(call.input), place.grid), MAP_AXES)


def on_maps(rule: Callable[[Call, Place], Any]) -> Callable[[Call], Any]:
    def checked(call: Call) -> Any:
        if not call.on_first_argument or len(call.input.extent) != 4:
            return call.one_by_one(call.unordered())
        x = call.input
        observer = call.run.observer
        if observer and observer.stepwise and x.place.period != APART:
            observer.observe(call, x, x.place)
        return rule(call, as_map(call))

    return checked


def strided_period(place: Place, stride: Pair) -> Pair:
    if place.grid is None:
        return APART
    # The numerator of step * stride, without the slow arithmetic of fractions.
    rows, cols = (step.numerator * n // math.gcd(n, step.denominator) for step, n in zip(place.grid.step, stride))
    return common_period(place.period, (rows, cols))


def regridded(result: Phases, before: Place, factors: Any) -> Phases:
    """The result, on a grid whose steps are those `before` times the factors."""
    if before.grid and not before.pooled:
        order = slice(None, None, -1 if before.axes == TRANSPOSED else 1)
        size = map_size(result)[order]
        is_same_grid = size == before.grid.size and factors[0] == factors[1] == 1
        grid = before.grid if is_same_grid else before.grid.scaled(pair(size), factors[order])
        result.place = replace(result.place, grid=result.run.atlas.add(grid))
    return result


def placed(result: Phases, before: Place, offsets: Pixel, leans: Pixel = (0, 0)) -> Phases:
    """Note that the result's first position lies so many of the input's positions past the input's first."""
    grid = result.place.grid
    if result.run.request.places and grid and before.grid and before.axes == MAP_AXES and not result.place.pooled:
        result.place = replace(result.place, grid=result.run.atlas.add(grid.moved_from(before.grid, offsets, leans)))
    return result


def _leans(weight: torch.Tensor, dilation: Pair) -> Pixel:
    energy = weight.detach().float().square().sum((0, 1))  # rows x columns
    return kernel_lean(energy.sum(1).tolist()) * dilation[0], kernel_lean(energy.sum(0).tolist()) * dilation[1]


def with_stride(call: Call, before: Place, stride: Pair) -> Phases:
    """Each new phase moves the map, and runs the operation as it is."""
    place = before if before.pooled else replace(before, period=strided_period(before, stride))
    call.run.strides += max(stride) > 1
    return regridded(call.folded(place), before, stride)


def _deal(maps: torch.Tensor, held: Pair, new: Pair, size: Pair) -> torch.Tensor:
    """Deal each map's rows and columns out to `new` phases, in one copy that keeps the memory format."""
    channels_last = maps.is_contiguous(memory_format=torch.channels_last)
    if maps.shape[2:] != (size[0] * new[0], size[1] * new[1]):
        maps = maps[..., : size[0] * new[0], : size[1] * new[1]]
    batch = maps.shape[0] // (held[0] * held[1])
    channels = maps.shape[1]
    # old row phase, old column phase, batch, channel, row, new row phase, column, new column phase
    positions = maps.reshape(*held, batch, channels, size[0], new[0], size[1], new[1])
    if channels_last:
        return positions.permute(5, 0, 7, 1, 2, 4, 6, 3).flatten(0, 4).permute(0, 3, 1, 2)
    return positions.permute(5, 0, 7, 1, 2, 3, 4, 6).flatten(0, 4)


def _in_one_sweep(
    x: Phases, sources: list[tuple[int, Pair]], windows: list[TorchWindow], slide: Slide
) -> torch.Tensor | None:
    """One pass with a finer stride gives every new phase, if they form a whole grid."""
    held = pair([len({shift[axis] for shift in x.held}) for axis in (0, 1)])
    fine = [math.gcd(windows[axis].stride, *(move[axis] for _, move in sources)) for axis in (0, 1)]
    moves = [range(0, window.stride, step) for window, step in zip(windows, fine)]
    order = itertools.product(moves[0], range(held[0]), moves[1], range(held[1]))
    if has_symbols(x.sizes[2:]) or sources != [(i * held[1] + j, (down, across)) for down, i, across, j in order]:
        return None
    size = pair([window.output_size(positions) for window, positions in zip(windows, map_size(x))])
    sweeps = []
    for window, positions, count, step in zip(windows, map_size(x), size, fine):
        last_end = count * window.stride - step + window.span
        sweeps.append(Sweep(step, skipped=0, extra=max(last_end - positions - 2 * window.pad, 0)))
    return _deal(slide(x.folded(), sweeps), held, (len(moves[0]), len(moves[1])), size)


def _move_by_move(x: Phases, sources: list[tuple[int, Pair]], windows: list[TorchWindow], slide: Slide) -> torch.Tensor:
    """The same values with no arithmetic on sizes, and for any set of phases."""
    results = {}
    for move in sorted({move for _, move in sources}):
        sweeps = [
            Sweep(w.stride, skipped=positions, extra=w.overhang + positions) for w, positions in zip(windows, move)
        ]
        results[move] = slide(x.folded(), sweeps).unflatten(0, (x.count, x.sizes[0])).unbind()
    return torch.cat([results[move][index] for index, move in sources])


def _slide(call: Call, before: Place, windows: list[TorchWindow], slide: Slide) -> Phases:
    x = call.input
    shifts = call.run.shifts
    stride = windows[0].stride, windows[1].stride
    period = strided_period(before, stride)
    if before.pooled or period == APART or shifts.aligned or shifts.held(period) == x.held:
        return with_stride(call, before, stride)
    call.run.strides += 1
    sources = [x.source(shift) for shift in shifts.held(period)]
    values = _in_one_sweep(x, sources, windows, slide)
    if values is None:
        values = _move_by_move(x, sources, windows, slide)
    return regridded(Phases(values, True, replace(before, period=period), call.run), before, stride)


def _framed(maps: torch.Tensor, pad: Pair, sweeps: Sequence[Sweep], mode: str = "constant") -> torch.Tensor:
    rows, cols = sweeps
    sides = (pad[1], pad[1] + cols.extra, pad[0], pad[0] + rows.extra)
    maps = functional.pad(maps, sides, mode) if any(sides) else maps
    return maps[..., rows.skipped :, cols.skipped :] if rows.skipped or cols.skipped else maps


def _strides(sweeps: Sequence[Sweep]) -> Pair:
    return sweeps[0].stride, sweeps[1].stride


@on_maps
def conv2d(call: Call, before: Place) -> Phases:
    weight = call.argument(1, "weight")
    bias = call.argument(2, "bias")
    groups = call.argument(6, "groups", 1)
    stride = pair(call.argument(3, "stride", 1))
    dilation = pair(call.argument(5, "dilation", 1))
    padding = call.argument(4, "padding", 0)
    pad = (0, 0) if isinstance(padding, str) else pair(padding)  # 'same' takes no stride, so it is never used

    def slide(maps: torch.Tensor, sweeps: Sequence[Sweep]) -> torch.Tensor:
        if any(sweep.skipped for sweep in sweeps):
            return functional.conv2d(_framed(maps, pad, sweeps), weight, bias, _strides(sweeps), 0, dilation, groups)
        return functional.conv2d(_framed(maps, (0, 0), sweeps), weight, bias, _strides(sweeps), pad, dilation, groups)

    kernel = pair(weight.shape[2:])
    windows = [TorchWindow((kernel[axis] - 1) * dilation[axis] + 1, stride[axis], pad[axis]) for axis in (0, 1)]
    result = _slide(call, before, windows, slide)
    if not call.run.request.places:
        return result
    offsets = (0, 0) if padding == "same" else (windows[0].offset, windows[1].offset)
    return placed(result, before, offsets, (0, 0) if weight.is_meta else _leans(weight, dilation))


def _pooling_windows(call: Call, ceil: bool) -> list[TorchWindow]:
    kernel = pair(call.argument(1, "kernel_size"))
    stride = pair(call.argument(2, "stride") or kernel)
    pad = pair(call.argument(3, "padding", 0))
    return [TorchWindow(kernel[axis], stride[axis], pad[axis], ceil) for axis in (0, 1)]


def pooled(call: Call, before: Place) -> Phases:
    result: Phases = call.folded(Place(before.period, before.grid, pooled=True))
    return result


def has_size(x: Phases, size: Any) -> bool:
    """Whether the example's map has this size. If so, a captured graph is held to it."""
    rows, cols = size if isinstance(size, Sequence) and len(size) == 2 else pair(size)
    return pair(size) == map_size(x) and bool(x.sizes[-2] == rows) and bool(x.sizes[-1] == cols)


def _is_global(call: Call, windows: list[TorchWindow]) -> bool:
    """Classifiers of one size spell their global pooling so. A window of 2 x 2 is always a stride."""
    is_large = max(window.span for window in windows) > 3
    return (
        is_large and not any(window.pad for window in windows) and has_size(call.input, call.argument(1, "kernel_size"))
    )


@on_maps
def max_pool2d(call: Call, before: Place) -> Phases:
    rows, cols = windows = _pooling_windows(call, ceil=call.argument(5, "ceil_mode", False))
    if _is_global(call, windows):
        return pooled(call, before)
    if pair(call.argument(4, "dilation", 1)) != (1, 1):  # its taps may skip the edge
        return with_stride(call, before, (rows.stride, cols.stride))

    def slide(maps: torch.Tensor, sweeps: Sequence[Sweep]) -> torch.Tensor:
        # Repeating the edge changes no maximum, and keeps a window that lies wholly outside finite.
        framed = _framed(maps, (rows.pad, cols.pad), sweeps, "replicate")
        return functional.max_pool2d(framed, (rows.span, cols.span), _strides(sweeps))

    return placed(_slide(call, before, windows, slide), before, (rows.offset, cols.offset))


@on_maps
def avg_pool2d(call: Call, before: Place) -> Phases:
    rows, cols = windows = _pooling_windows(call, ceil=call.argument(4, "ceil_mode", False))
    if _is_global(call, windows):
        return pooled(call, before)
    counts_padding = call.argument(5, "count_include_pad", True)
    divisor = call.argument(6, "divisor_override")
    kernel = (rows.span, cols.span)
    area = rows.span * cols.span

    def slide(maps: torch.Tensor, sweeps: Sequence[Sweep]) -> torch.Tensor:
        means = functional.avg_pool2d(_framed(maps, (rows.pad, cols.pad), sweeps), kernel, _strides(sweeps))
        if divisor:
            return means * (area / divisor)  # ONNX drops a divisor_override
        sides = (cols.pad, cols.pad, rows.pad, rows.pad)
        counted = functional.pad(torch.ones_like(maps[:1, :1]), sides, value=float(counts_padding))
        shares = functional.avg_pool2d(_framed(counted, (0, 0), sweeps), kernel, _strides(sweeps))
        return means / shares.clamp(min=1 / area)

    return placed(_slide(call, before, windows, slide), before, (rows.offset, cols.offset))


RULES = {"avg_pool2d": avg_pool2d, "conv2d": conv2d, "max_pool2d": max_pool2d}

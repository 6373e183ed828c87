"""Rules for operations that slide a window, or resample a map.

A window of stride s runs with stride 1, and every s-th cell of the result is one of s new phases. So the
borders are those of the dilated net.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import torch
from torch.nn import functional

from ecaffe.torch.calls import Call
from ecaffe.torch.grids import Pair
from ecaffe.torch.phases import APART, Phases, Place, common_period

MAP_AXES = (2, 3)
Slide = Callable[[torch.Tensor, Pair, Pair], torch.Tensor]  # maps, stride, cells added past the far edges


def pair(value: int | Sequence[int]) -> Pair:
    return (int(value[0]), int(value[-1])) if isinstance(value, Sequence) else (int(value), int(value))


def _size(tensor: Phases) -> Pair:
    return tensor.extent[-2], tensor.extent[-1]


def as_map(call: Call) -> Place:
    """The place of an input that the operation takes as batch x channels x rows x columns."""
    place = call.input.place
    if place.axes == MAP_AXES or place.pooled:
        return place
    place = call.unordered()
    return Place(APART, call.run.atlas.of_map(_size(call.input), place.grid), MAP_AXES)


def strided_period(place: Place, stride: Pair) -> Pair:
    if place.grid is None:
        return APART
    rows, cols = (Fraction(step * factor).numerator for step, factor in zip(place.grid.step, stride))
    return common_period(place.period, (rows, cols))


def _regrid(result: Phases, before: Place, factors: Any) -> Phases:
    if before.grid and not before.pooled:
        result.place = replace(result.place, grid=result.run.atlas.add(before.grid.scaled(_size(result), factors)))
    return result


def _on_maps(rule: Callable[[Call, Place], Any]) -> Callable[[Call], Any]:
    def checked(call: Call) -> Any:
        if not call.on_first_argument or len(call.input.extent) != 4:
            return call.mapped(call.unordered())
        return rule(call, as_map(call))

    return checked


def _deal(maps: torch.Tensor, held: Pair, new: Pair, size: Pair) -> torch.Tensor:
    """Deal each map's rows and columns out to `new` phases, in one copy that keeps the memory format."""
    channels_last = maps.is_contiguous(memory_format=torch.channels_last)
    cells = maps[..., : size[0] * new[0], : size[1] * new[1]]
    # old row phase, old column phase, batch, channel, row, new row phase, column, new column phase
    cells = cells.unflatten(3, (size[1], new[1])).unflatten(2, (size[0], new[0])).unflatten(0, (*held, -1))
    if channels_last:
        return cells.permute(5, 0, 7, 1, 2, 4, 6, 3).flatten(0, 4).permute(0, 3, 1, 2)
    return cells.permute(5, 0, 7, 1, 2, 3, 4, 6).flatten(0, 4)


def _slide(call: Call, before: Place, stride: Pair, span: Pair, pad: Pair, slide: Slide, ceil: bool = False) -> Phases:
    """`span` is the window's extent in cells."""
    x, run = call.input, call.run
    place = before if before.pooled else replace(before, period=strided_period(before, stride))
    run.strides += max(stride) > 1
    if before.period == APART or run.held(place.period) == run.held(before.period):
        return _regrid(call.folded(place), before, stride)

    sources = x.sources(place.period)
    moves = [sorted({cells[axis] for _, cells in sources}) for axis in (0, 1)]
    room = [cells + 2 * p - extent for cells, p, extent in zip(_size(x), pad, span)]
    counts = [(-(-free // s) if ceil else free // s) + 1 for free, s in zip(room, stride)]
    # A window that rounding up has added must still start before the far padding.
    size = pair([n - (ceil and (n - 1) * s >= cells + p) for n, s, cells, p in zip(counts, stride, _size(x), pad)])
    fine = pair([math.gcd(s, *moved) for s, moved in zip(stride, moves)])
    extra = pair([max((n - 1) * s + moved[-1] - free, 0) for n, s, moved, free in zip(size, stride, moves, room)])
    maps = slide(x.folded(), fine, extra)

    held, wanted = (pair(list(map(len, run.residues(period)))) for period in (before.period, place.period))
    new = (stride[0] // fine[0], stride[1] // fine[1])
    if not run.partial and all(len(moves[i]) == new[i] and wanted[i] == held[i] * new[i] for i in (0, 1)):
        values = _deal(maps, held, new, size)
    else:
        phases = maps.unflatten(0, (x.count, -1))
        parts = [phases[i][..., row // fine[0] :: new[0], col // fine[1] :: new[1]] for i, (row, col) in sources]
        values = torch.cat([part[..., : size[0], : size[1]] for part in parts])
    return _regrid(Phases(values, True, place, run), before, stride)


def _extended(maps: torch.Tensor, extra: Pair, mode: str = "constant") -> torch.Tensor:
    return functional.pad(maps, (0, extra[1], 0, extra[0]), mode) if any(extra) else maps


def _span(kernel: Sequence[int], dilation: Pair) -> Pair:
    return (kernel[0] - 1) * dilation[0] + 1, (kernel[1] - 1) * dilation[1] + 1


@_on_maps
def conv2d(call: Call, before: Place) -> Phases:
    weight, bias, groups = call.argument(1, "weight"), call.argument(2, "bias"), call.argument(6, "groups", 1)
    stride, dilation = pair(call.argument(3, "stride", 1)), pair(call.argument(5, "dilation", 1))
    padding = call.argument(4, "padding", 0)
    pad = (0, 0) if isinstance(padding, str) else pair(padding)  # 'same' takes no stride, so it is never used

    def slide(maps: torch.Tensor, fine: Pair, extra: Pair) -> torch.Tensor:
        return functional.conv2d(_extended(maps, extra), weight, bias, fine, pad, dilation, groups)

    return _slide(call, before, stride, _span(weight.shape[2:], dilation), pad, slide)


def _pooling_window(call: Call) -> tuple[Pair, Pair, Pair]:
    kernel = pair(call.argument(1, "kernel_size"))
    return kernel, pair(call.argument(2, "stride") or kernel), pair(call.argument(3, "padding", 0))


def _pooled(call: Call, before: Place) -> Phases:
    result: Phases = call.folded(Place(before.period, before.grid, pooled=True))
    return result


def _is_global(call: Call) -> bool:
    """Classifiers of one size spell their global pooling so. A window of 2 x 2 is always a stride."""
    kernel, _, pad = _pooling_window(call)
    return kernel == _size(call.input) and pad == (0, 0) and max(kernel) > 3


@_on_maps
def max_pool2d(call: Call, before: Place) -> Phases:
    if _is_global(call):
        return _pooled(call, before)
    kernel, stride, pad = _pooling_window(call)
    dilation, ceil = pair(call.argument(4, "dilation", 1)), call.argument(5, "ceil_mode", False)

    def slide(maps: torch.Tensor, fine: Pair, extra: Pair) -> torch.Tensor:
        # Repeating the edge changes no maximum, and keeps a window that lies wholly outside finite.
        return functional.max_pool2d(_extended(maps, extra, "replicate"), kernel, fine, pad, dilation)

    if dilation != (1, 1):  # its taps may skip the edge, so each phase moves the map itself
        return _regrid(call.folded(replace(before, period=strided_period(before, stride))), before, stride)
    return _slide(call, before, stride, kernel, pad, slide, ceil)


@_on_maps
def avg_pool2d(call: Call, before: Place) -> Phases:
    if _is_global(call):
        return _pooled(call, before)
    kernel, stride, pad = _pooling_window(call)
    counts_padding, divisor = call.argument(5, "count_include_pad", True), call.argument(6, "divisor_override")

    def slide(maps: torch.Tensor, fine: Pair, extra: Pair) -> torch.Tensor:
        area = kernel[0] * kernel[1]
        means = functional.avg_pool2d(_extended(maps, extra), kernel, fine, pad)  # ONNX drops a divisor_override
        if divisor:
            return means * (area / divisor)
        sides = (pad[1], pad[1], pad[0], pad[0])
        counted = functional.pad(torch.ones_like(maps[:1, :1]), sides, value=float(counts_padding))
        return means / functional.avg_pool2d(_extended(counted, extra), kernel, fine).clamp(min=1 / area)

    return _slide(call, before, stride, kernel, pad, slide, call.argument(4, "ceil_mode", False))


@_on_maps
def adaptive_pool2d(call: Call, before: Place) -> Phases:
    wanted = call.argument(1, "output_size")
    wanted = tuple(wanted) if isinstance(wanted, Sequence) else (wanted, wanted)
    if wanted == (1, 1):
        return _pooled(call, before)
    result: Phases = call.folded(before if wanted == _size(call.input) else call.unordered())
    return result


def _upsampled(call: Call, before: Place, factors: Pair) -> Phases:
    if factors != (1, 1) and not before.pooled:
        call.run.upsampler = call.run.submodule()
    return _regrid(call.folded(before), before, [Fraction(1, factor) for factor in factors])


@_on_maps
def conv_transpose2d(call: Call, before: Place) -> Phases:
    return _upsampled(call, before, pair(call.argument(3, "stride", 1)))


@_on_maps
def pixel_shuffle(call: Call, before: Place) -> Phases:
    return _upsampled(call, before, pair(call.argument(1, "upscale_factor")))


@_on_maps
def pixel_unshuffle(call: Call, before: Place) -> Phases:
    stride = pair(call.argument(1, "downscale_factor"))
    call.run.strides += 1
    return _regrid(call.folded(replace(before, period=strided_period(before, stride))), before, stride)


@_on_maps
def interpolate(call: Call, before: Place) -> Phases:
    """Only a whole factor with the corners not aligned treats every cell alike."""
    old = _size(call.input)
    new = call.on(torch.empty(call.input.extent, device="meta")).shape[2:]
    if new == old or not (call.kwargs.get("align_corners") or new[0] % old[0] or new[1] % old[1]):
        return _upsampled(call, before, (new[0] // old[0], new[1] // old[1]))
    if new[0] > old[0] and not before.pooled:
        call.run.upsampler = call.run.submodule()
    result: Phases = call.folded(call.unordered())
    return result


RULES = {
    "adaptive_avg_pool2d": adaptive_pool2d,
    "adaptive_max_pool2d": adaptive_pool2d,
    "avg_pool2d": avg_pool2d,
    "conv2d": conv2d,
    "conv_transpose2d": conv_transpose2d,
    "interpolate": interpolate,
    "max_pool2d": max_pool2d,
    "pixel_shuffle": pixel_shuffle,
    "pixel_unshuffle": pixel_unshuffle,
}

"""Rules for operations that only rearrange cells. They follow where a map's rows and columns go."""

import math
from dataclasses import replace
from typing import Any

import torch

from ecaffe.torch.calls import Call
from ecaffe.torch.grids import Pair
from ecaffe.torch.phases import Phases, Place, tensors_in
from ecaffe.torch.windows import pair, strided_period

_MARK = 2**20  # far above any slice's step
_MARKS = (_MARK, _MARK**2)


def _moved_to(call: Call, shape: torch.Size, axes: Pair, stride: Pair) -> Place:
    place = call.input.place
    call.run.strides += max(stride) > 1
    grid = place.grid and place.grid.scaled((shape[axes[0]], shape[axes[1]]), stride)
    return Place(strided_period(place, stride), grid, axes)


def _marked_view(call: Call, axes: Pair) -> list[torch.Tensor]:
    """The operation on a tensor with no data, whose strides tell its rows and columns from all else."""
    x = call.input
    strides = [0] * len(x.extent)
    for axis, mark in zip(axes, _MARKS):
        strides[axis] = mark
    return tensors_in(call.on(torch.empty_strided(x.extent, strides, device="meta")), torch.Tensor)


def _view_place(call: Call) -> Place:
    place = call.recognised() if call.name == "__getitem__" else call.input.place
    if not place.axes or len(tensors_in((call.args, call.kwargs), torch.Tensor)) > 1:
        return call.unordered()
    first, *others = _marked_view(call, place.axes)
    axes, stride = [], []
    for mark in _MARKS:
        found = [axis for axis, step in enumerate(first.stride()) if mark <= step < mark * _MARK]
        found = [axis for axis in found if first.shape[axis] > 1] or found[-1:]  # unsqueeze repeats a stride
        if len(found) != 1 or any(other.storage_offset() for other in others):
            return call.unordered()
        axes.append(found[0])
        stride.append(first.stride(found[0]) // mark)
    return _moved_to(call, first.shape, pair(axes), pair(stride))


def _sharing(call: Call, results: Any) -> Any:
    source = call.input
    source.has_views = True
    for tensor in tensors_in(results):
        tensor.has_views = True
        tensor.copied_at = source.copied_at if tensor.place.period == source.place.period else source.place.period
    return results


def view(call: Call) -> Any:
    """Permutes, slices and splits. A slice with a step is a stride."""
    if call.name == "__getitem__" and any(isinstance(part, list) for part in _index_parts(call)):
        return call.mapped(call.unordered())
    return _sharing(call, call.mapped(_view_place(call)))


def _index_parts(call: Call) -> tuple[Any, ...]:
    return call.args[1] if isinstance(call.args[1], tuple) else (call.args[1],)


def _reshaped_place(call: Call, shape: torch.Size) -> Place:
    """Rows stay rows if they are kept whole, or split into blocks and a block's cells, which is a stride."""
    old, place = call.input.extent, call.input.place
    if not place.axes:
        return call.unordered()
    if len(shape) == 2 and shape[0] == old[0] and 0 not in place.axes:  # a classifier flattens its last map
        return Place(place.period, place.grid, pooled=True)
    axes: list[int] = []
    for axis in sorted(place.axes):
        starts = [i for i in range(len(shape)) if math.prod(shape[:i]) == math.prod(old[:axis]) and i not in axes]
        found = [i for i in starts if shape[i] == old[axis]] or [i for i in starts if old[axis] % shape[i] == 0]
        if not found:
            return call.unordered()
        axes.append(found[0])
    rows, cols = axes if place.axes[0] < place.axes[1] else axes[::-1]
    stride = old[place.axes[0]] // shape[rows], old[place.axes[1]] // shape[cols]
    if any(factor > 1 and shape[axis] == 1 for factor, axis in zip(stride, (rows, cols))):
        return call.unordered()
    return _moved_to(call, shape, (rows, cols), stride)


def reshape(call: Call) -> Any:
    if call.input is not call.argument(0, "input") or isinstance(call.argument(1, "dtype"), torch.dtype):
        return call.mapped(call.unordered())
    shape = call.on(*(torch.empty(tensor.extent, device="meta") for tensor in call.inputs)).shape
    call = replace(call, inputs=call.inputs[:1])
    place = _reshaped_place(call, shape)
    x = call.input.spread(place.period)
    if x.is_folded and shape:
        return _sharing(call, Phases(x.values.reshape(x.count * shape[0], *shape[1:]), True, place, x.run))
    return _sharing(call, Phases(x.values.reshape(x.count, *shape), False, place, x.run))


def expand_as(call: Call) -> Any:
    """Only the second tensor's shape counts."""
    shape = call.args[1].shape
    return call.args[0].expand(shape)


def flip(call: Call) -> Any:
    place, rank = call.input.place, len(call.input.extent)
    dims = call.kwargs.get("dims", call.args[1:])
    flipped = {axis % rank for axis in tensors_in(dims, int)}
    if place.axes and (call.name != "flip" or flipped & set(place.axes)):
        raise call.run.refusal(
            f"{call.name} turns a map around, so its phases would be interleaved in the wrong order",
            "Flip the picture and the result outside the module.",
        )
    return call.mapped(place)


_VIEWS = """
    T __getitem__ chunk expand mT movedim moveaxis narrow permute select split split_with_sizes swapaxes swapdims
    tensor_split transpose unbind
"""
_RESHAPES = "flatten reshape reshape_as squeeze unflatten unsqueeze view view_as"
RULES = {
    **dict.fromkeys(_VIEWS.split(), view),
    **dict.fromkeys(_RESHAPES.split(), reshape),
    **dict.fromkeys(("flip", "fliplr", "flipud", "rot90"), flip),
    "expand_as": expand_as,
}

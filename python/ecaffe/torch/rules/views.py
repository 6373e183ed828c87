"""Rules for operations that only rearrange positions. They follow where a map's rows and columns go."""

import math
from dataclasses import replace
from typing import Any

import torch

from ecaffe.torch.phases.grids import Pair
from ecaffe.torch.phases.symbols import example
from ecaffe.torch.phases.tensor import Phases, Place
from ecaffe.torch.phases.trees import found_in
from ecaffe.torch.rules import stacking
from ecaffe.torch.rules.calls import Call
from ecaffe.torch.rules.windows import pair, strided_period

_MARK = 2**20  # far above any slice's step
_MARKS = (_MARK, _MARK**2)


def _moved_to(call: Call, shape: torch.Size, axes: Pair, stride: Pair) -> Place:
    place = call.input.place
    call.run.strides += max(stride) > 1
    grid = place.grid and place.grid.scaled((shape[axes[0]], shape[axes[1]]), stride)
    return Place(strided_period(place, stride), grid, axes)


def _marked_views(call: Call, axes: Pair) -> list[torch.Tensor]:
    """The operation on a tensor whose strides tell its rows and columns from all else."""
    strides = [0] * len(call.input.extent)
    for axis, mark in zip(axes, _MARKS):
        strides[axis] = mark
    return found_in(call.tried(strides))


def _pooled_view_place(call: Call) -> Place:
    """The axes that only repeat are those that have no stride, when only such axes have none before."""
    x = call.input
    repeated = () if x.memory.was_written else x.place.uniform
    strides = [int(size > 1 and axis not in repeated) for axis, size in enumerate(x.extent, -len(x.extent))]
    result = found_in(call.tried(strides or None))[0]
    uniform = [axis for axis, stride in enumerate(result.stride(), -result.dim()) if stride == 0]
    return replace(x.place, uniform=frozenset(uniform))


def _view_place(call: Call) -> Place:
    place = call.recognised() if call.name == "__getitem__" else call.input.place
    if len(call.tensors) > 1 or not (place.axes or place.pooled):
        return call.unordered()
    if not place.axes:
        return _pooled_view_place(call)
    first, *others = _marked_views(call, place.axes)
    axes = []
    stride = []
    for mark in _MARKS:
        found = [axis for axis, step in enumerate(first.stride()) if mark <= step < mark * _MARK]
        found = [axis for axis in found if first.shape[axis] > 1] or found[-1:]  # unsqueeze repeats a stride
        if len(found) != 1 or any(other.storage_offset() for other in others):
            return call.unordered()
        axes.append(found[0])
        stride.append(first.stride(found[0]) // mark)
    moved = _moved_to(call, first.shape, pair(axes), pair(stride))
    if call.run.request.places and moved.grid and place.grid:
        rows, cols = (first.storage_offset() // mark % _MARK for mark in _MARKS)  # where the slices start
        moved = replace(moved, grid=moved.grid.moved_from(place.grid, (rows, cols)))
    return moved


def _sharing(call: Call, results: Any) -> Any:
    source = call.input
    source.memory.has_views = True
    for tensor in found_in(results, Phases):
        tensor.memory = source.memory
        tensor.is_part = source.is_part or _size_on_map(tensor) != _size_on_map(source)
        if tensor.place.period != source.place.period:
            source.memory.copied_at = source.place.period
    return results


def _size_on_map(tensor: Phases) -> list[int]:
    return [tensor.extent[axis] for axis in tensor.place.axes or ()]


def view(call: Call) -> Any:
    """Permutes, slices and splits. A slice with a step is a stride."""
    place = _view_place(call)
    if call.name == "T":
        order = list(reversed(range(len(call.input.extent))))
        call = replace(call, function=torch.Tensor.permute, name="permute", args=(call.input, order))
    elif call.name in ("mT", "swapaxes"):
        axes = [*call.args[1:], *call.kwargs.values()] or [-2, -1]
        call = replace(call, function=torch.transpose, name="transpose", args=(call.input, *axes), kwargs={})
    return _sharing(call, call.mapped(place))


def index(call: Call) -> Any:
    parts = call.args[1] if isinstance(call.args[1], tuple) else (call.args[1],)
    if not call.on_first_argument:
        return call.one_by_one(call.unordered())
    picks = [part for part in parts if isinstance(part, list | torch.Tensor)]
    numbers = [part for part in parts if isinstance(part, int | torch.SymInt)]
    if picks and len(picks) + len(numbers) > 1:  # the axis that they make may come before the phases'
        return call.one_by_one(call.unordered())
    place = call.unordered() if picks else _view_place(call)
    (x,) = call.spread(place)
    keeps_batch = bool(parts) and isinstance(parts[0], slice) and parts[0] == slice(None)
    if x.is_folded and keeps_batch:
        result = call.wrapped(x.values[parts], True, place)
    else:
        result = call.wrapped(x.stacked()[(slice(None), *parts)], False, place)
    return result if picks else _sharing(call, result)


def _reshaped_place(call: Call, shape: torch.Size) -> Place:
    """Rows stay rows if they are kept whole, or split into blocks and a block's positions, which is a stride."""
    old = call.input.extent
    place = call.input.place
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


def _new_sizes(call: Call) -> list[Any] | None:
    """As they are given: one may be -1, and any may be a symbol."""
    x = call.input
    if call.name in ("view_as", "reshape_as"):
        return list(call.argument(1, "other").shape)
    if call.name in ("view", "reshape"):
        return stacking.listed(call.args or (x,), {key: size for key, size in call.kwargs.items() if key != "input"})
    if not x.extent:
        return list(call.tried().shape)
    if call.name == "squeeze" and len(call.args) + len(call.kwargs) == 1:
        return [size for size, length in zip(x.sizes, x.extent) if length != 1]
    return None


def reshape(call: Call) -> Any:
    x = call.input
    if call.name in ("view_as", "reshape_as") and call.args[0] is not x:
        return call.args[0].reshape(x.sizes)  # only the shape of the phases counts
    if isinstance(call.argument(1, "dtype"), torch.dtype):
        return call.one_by_one(call.unordered())
    if (sizes := _new_sizes(call)) is not None:
        call = replace(call, function=torch.reshape, args=(x, sizes), kwargs={}, inputs=[x])
    elif not call.args:
        call = replace(call, args=(x,), kwargs={key: value for key, value in call.kwargs.items() if key != "input"})
    shape = call.tried().shape
    place = _reshaped_place(call, shape)
    if sizes is None:
        return _sharing(call, call.mapped(place))
    (spread,) = call.spread(place)
    if spread.is_folded and shape and shape[0] == x.extent[0]:
        first = -1 if example(sizes[0]) == -1 else spread.count * sizes[0]
        return _sharing(call, Phases(spread.values.reshape(first, *sizes[1:]), True, place, x.run))
    return _sharing(call, Phases(spread.stacked().reshape(spread.count, *sizes), False, place, x.run))


def expand_as(call: Call) -> Any:
    """Only the second tensor's shape counts."""
    return call.args[0].expand(call.argument(1, "other").shape)


def repeat(call: Call) -> Any:
    x = call.input
    times = stacking.listed(call.args, call.kwargs)
    if not x.place.pooled:
        return call.mapped(call.unordered())
    extent = [1] * (len(times) - len(x.extent)) + list(x.extent)
    uniform = [axis for axis in range(-len(extent), 0) if extent[axis] == 1]
    return call.mapped(replace(x.place, uniform=frozenset(uniform)))


def flip(call: Call) -> Any:
    place = call.input.place
    rank = len(call.input.extent)
    dims = call.kwargs.get("dims", call.args[1:])
    flipped = {axis % rank for axis in found_in(dims, int)}
    if place.axes and (call.name != "flip" or flipped & set(place.axes)):
        raise call.run.refusal(
            f"{call.name} turns a map around, so its phases would be interleaved in the wrong order",
            "Flip the image and the result outside the module.",
        )
    return call.mapped(replace(place, uniform=frozenset()))


_VIEWS = """
    T chunk expand mT movedim moveaxis narrow permute select split split_with_sizes swapaxes swapdims tensor_split
    transpose unbind
"""
_RESHAPES = "flatten reshape reshape_as squeeze unflatten unsqueeze view view_as"
RULES = {
    **dict.fromkeys(_VIEWS.split(), view),
    **dict.fromkeys(_RESHAPES.split(), reshape),
    **dict.fromkeys(("flip", "fliplr", "flipud", "rot90"), flip),
    "__getitem__": index,
    "expand_as": expand_as,
    "repeat": repeat,
}

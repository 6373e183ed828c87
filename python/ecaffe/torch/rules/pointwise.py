"""Rules for operations that join tensors position by position: arithmetic, concatenation and stacking."""

from dataclasses import replace
from statistics import fmean
from typing import Any

import torch

from ecaffe.torch.phases.symbols import example_shape
from ecaffe.torch.phases.tensor import Phases, Place
from ecaffe.torch.phases.trees import substituted
from ecaffe.torch.rules.calls import Call

_NEED_THE_ORIGINALS_AXES = ("prelu",)
_SHARE_MEMORY = ("data", "detach")


def extent_of(tensor: torch.Tensor) -> torch.Size:
    return tensor.extent if isinstance(tensor, Phases) else example_shape(tensor.shape)


def _varies_along(tensor: torch.Tensor, axis: int) -> bool:
    """Of a tensor that does not move with the image. The axis is counted from the end."""
    extent = extent_of(tensor)
    repeats = isinstance(tensor, Phases) and axis in tensor.place.uniform and not tensor.memory.was_written
    return len(extent) >= -axis and extent[axis] > 1 and not repeats


def _keeps_order(call: Call) -> Place:
    """The place of a result whose every position comes from that position of the inputs."""
    tensors = call.tensors
    rank = max(len(extent_of(tensor)) for tensor in tensors)
    maps = [tensor for tensor in call.inputs if not tensor.place.pooled]
    still = [tensor for tensor in tensors if not isinstance(tensor, Phases) or tensor.place.pooled]
    if not maps:
        uniform = [axis for axis in range(-rank, 0) if not any(_varies_along(x, axis) for x in still)]
        return replace(call.unordered(), uniform=frozenset(uniform))
    if not all(tensor.place.axes for tensor in maps):
        return call.unordered()
    axes = {tuple(axis - len(x.extent) for axis in x.place.axes or ()) for x in maps}
    steps = {x.place.grid and x.place.grid.step for x in maps}
    sizes = {tuple(x.extent[axis] for axis in x.place.axes or ()) for x in maps}
    rows, cols = min(axes)
    by_position = any(_varies_along(tensor, axis) for tensor in still for axis in (rows, cols))
    if by_position or len(axes) > 1 or len(steps) > 1 or len(sizes) > 1:
        return call.unordered()
    grid = maps[0].place.grid
    if grid and call.run.request.places:  # as where Swin joins the four corners of each block
        firsts = [x.place.grid.first for x in maps if x.place.grid]
        grid = replace(grid, first=(fmean(first[0] for first in firsts), fmean(first[1] for first in firsts)))
    return Place(call.period, grid, (rank + rows, rank + cols))


def _of_one_tensor(call: Call) -> Any:
    x = call.input
    needs_axes = call.name in _NEED_THE_ORIGINALS_AXES or "memory_format" in call.kwargs
    place = replace(x.place, uniform=frozenset()) if "dropout" in call.name else x.place
    result = call.folded(place) if x.is_folded or (needs_axes and x.extent) else call.broadcast(place, 0)
    if call.name in _SHARE_MEMORY:
        result.memory = x.memory
        result.is_part = x.is_part
        x.memory.has_views = True
    return result


def _folds(call: Call, rank: int) -> bool:
    """Whether the phases can be samples of a batch, which no plain tensor may then have."""
    plain = [extent_of(tensor) for tensor in call.tensors if not isinstance(tensor, Phases)]
    batches = {x.extent[:1] if len(x.extent) == rank else None for x in call.inputs}
    plain_fit = all(len(extent) < rank or extent[0] == 1 for extent in plain) if rank else False
    return plain_fit and len(batches) == 1 and None not in batches and (call.input.is_folded or not call.in_place)


def pointwise(call: Call) -> Any:
    tensors = call.tensors
    if call.name == "where" and len(call.args) + len(call.kwargs) == 1:  # that is `nonzero`
        return call.one_by_one(call.unordered())
    if len(tensors) == 1 or (call.name in ("prelu", "to", "type_as") and call.on_first_argument):
        return _of_one_tensor(call)
    place = _keeps_order(call)
    rank = max(len(extent_of(tensor)) for tensor in tensors)
    if _folds(call, rank):
        return call.folded(place)
    has_number = any(not x.extent for x in call.inputs)
    if call.name == "prelu" or (has_number and len({tensor.dtype for tensor in tensors}) > 1):
        return call.one_by_one(place)  # a tensor with no axes counts for less in the result's type
    return call.broadcast(place, rank)


def like_another(call: Call) -> Any:
    """`to` and `type_as` take only the type and device of a second tensor."""
    others, kwargs = substituted((call.args[1:], call.kwargs), lambda other: other.values, Phases)
    if not isinstance(call.args[0], Phases):
        return call.function(call.args[0], *others, **kwargs)
    return pointwise(replace(call, args=(call.args[0], *others), kwargs=kwargs, inputs=call.inputs[:1]))


def _joined(call: Call, place: Place, axis: int) -> Any:
    """`cat` or `stack` along an axis that is counted from the first."""
    parts = call.argument(0, "tensors")
    if len({len(extent_of(part)) for part in parts}) > 1:  # `cat` skips an empty tensor of any shape
        return call.one_by_one(place)
    if axis > 0 and len(call.inputs) == len(parts):
        return call.folded(place)
    spread = call.spread(place)
    count = spread[0].count
    stacks = iter(spread)
    parts = [next(stacks).stacked() if isinstance(x, Phases) else x.expand(count, *x.shape) for x in parts]
    return call.wrapped(call.function(parts, axis + 1), False, place)


def concatenate(call: Call) -> Any:
    extents = [extent_of(part) for part in call.argument(0, "tensors")]
    rank = max(map(len, extents))
    axis = call.argument(1, "dim", call.kwargs.get("axis", 0)) % rank
    place = _keeps_order(call)
    if place.axes and axis in place.axes:
        place = call.unordered()
    if rank == 3 and axis == 1 and min(map(len, extents)) == 3:
        place = _note_extra_tokens(call, [extent[1] for extent in extents], place)
    return _joined(call, replace(place, uniform=place.uniform - {axis - rank}), axis)


def _note_extra_tokens(call: Call, lengths: list[int], place: Place) -> Place:
    """Where a transformer joins its class or register tokens to the map's."""
    atlas = call.run.atlas
    parts = call.argument(0, "tensors")
    grids = [part.place.grid if isinstance(part, Phases) else None for part in parts]
    if sum(bool(grid and 1 < grid.positions == length) for grid, length in zip(grids, lengths)) > 1:
        return place  # the tokens of two maps, of which neither is extra
    for index, grid in enumerate(grids):
        if grid and lengths[index] == grid.positions and (grid.positions > 1 or index == len(parts) - 1):
            atlas.leading_tokens, atlas.extra_tokens = sum(lengths[:index]), sum(lengths) - grid.positions
            return replace(place, grid=grid)
    return place


def stack(call: Call) -> Any:
    rank = len(call.input.extent) + 1
    place = _keeps_order(call)
    axis = call.argument(1, "dim", call.kwargs.get("axis", 0)) % rank
    if place.axes:
        rows, cols = (old + (old >= axis) for old in place.axes)
        place = replace(place, axes=(rows, cols))
    return _joined(call, replace(place, uniform=frozenset()), axis)


def new_tensor(call: Call) -> Any:
    """`new_zeros` and its kin. Each phase gets one of its own, as a map may be written into it."""
    x = call.input
    one = call.on(x.values)
    place = Place(x.place.period, x.place.grid, pooled=True, uniform=frozenset(range(-one.dim(), 0)))
    return Phases(one.expand(x.count, *one.shape).clone(), False, place, x.run)


def random_numbers(call: Call) -> Any:
    """They are drawn once for all phases, so that stochastic depth drops a block in all phases of an image."""
    x = call.input
    place = replace(call.input.place, uniform=frozenset())
    if not call.on_first_argument:
        return call.one_by_one(call.unordered())
    stack = x.stacked()
    if call.name == "bernoulli" and len(call.args) == 1 and not call.kwargs:
        return call.wrapped((torch.rand_like(stack[0]) < stack.detach()).to(stack.dtype), False, place)
    if call.name == "dropout2d":
        kept = call.on(torch.ones_like(stack[0, ..., :1, :1]))
        return call.wrapped(stack.mul_(kept) if call.in_place else stack * kept, False, place)
    drawn = call.on(torch.empty_like(stack[0])).expand_as(stack)
    return call.wrapped(stack.copy_(drawn) if call.in_place else drawn.clone(), False, place)


# Pointwise, though PyTorch does not tag them so.
_POINTWISE = """
    alpha_dropout bfloat16 bool celu contiguous cpu cuda data detach double dropout elu empty_like float full_like
    gelu half hardshrink hardsigmoid hardswish hardtanh int leaky_relu log_sigmoid long mish ones_like prelu rdiv relu6
    rpow rsub rtruediv selu silu softplus softshrink softsign tanhshrink threshold _threshold truediv type zeros_like
"""
_RANDOM = "bernoulli bernoulli_ dropout2d normal_ rand_like randn_like uniform_"
RULES = {
    **dict.fromkeys(_POINTWISE.split(), pointwise),
    **dict.fromkeys(("to", "type_as"), like_another),
    **dict.fromkeys(("cat", "concat", "concatenate"), concatenate),
    **dict.fromkeys(("new_empty", "new_full", "new_ones", "new_zeros"), new_tensor),
    **dict.fromkeys(_RANDOM.split(), random_numbers),
    "stack": stack,
}

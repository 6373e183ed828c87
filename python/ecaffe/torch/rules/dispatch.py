"""The rule for each operation. One that has none runs on each phase alone, which is always right.

A rule only saves work: it shows that the operation treats every position alike, so shifts can share it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import torch

from ecaffe.torch.phases.tensor import Phases, Place
from ecaffe.torch.phases.trees import found_in
from ecaffe.torch.rules import gradients, pointwise, products, resampling, views, windows
from ecaffe.torch.rules.calls import Call

Rule = Callable[[Call], Any]

# Questions whose answers do not depend on a tensor's values.
FACTS = frozenset(
    """
    __hash__ __len__ device dim dtype element_size get_device is_complex is_contiguous is_cpu is_cuda
    is_floating_point is_meta is_mkldnn is_mps is_nested is_quantized is_sparse is_xpu layout names ndim
    ndimension nelement numel shape size stride
    """.split()
)
_REDUCTIONS = """
    amax amin argmax argmin linalg_norm linalg_vector_norm logsumexp max mean min norm prod std std_mean sum var
    var_mean
"""
_KEEP_STATISTICS = {"batch_norm": "BatchNorm", "instance_norm": "InstanceNorm"}


def _touches_positions(call: Call, dims: Any) -> bool:
    place = call.input.place
    rank = len(call.input.extent)
    return not place.axes or dims is None or any(dim % rank in place.axes for dim in found_in(dims, int))


def _along(index: int, default: int | None = None) -> Rule:
    """For an operation along the axis that its argument number `index` names."""

    def rule(call: Call) -> Any:
        alike = call.on_first_argument and not _touches_positions(call, call.argument(index, "dim", default))
        return call.mapped(call.input.place if alike else call.unordered())

    return rule


def reduction(call: Call) -> Any:
    """Over channels it leaves a map; over all positions it is a statistic of each phase."""
    place = call.input.place
    rank = len(call.input.extent)
    if call.name in ("max", "min") and len(call.tensors) == 2:
        return pointwise.pointwise(call)
    if not place.axes or not call.on_first_argument:
        return call.mapped(call.unordered())
    dims = call.argument(2 if call.name.endswith("norm") else 1, "dim", call.kwargs.get("axis"))
    over_all = dims is None or isinstance(dims, bool) or not found_in(dims, int)
    reduced = set(range(rank)) if over_all else {dim % rank for dim in found_in(dims, int)}
    gives_positions = call.name.startswith("arg") or (call.name in ("max", "min") and not over_all)
    if reduced >= set(place.axes) and not gives_positions:
        return call.mapped(Place(place.period, place.grid, pooled=True))
    if reduced & set(place.axes):
        return call.mapped(call.unordered())
    results = call.mapped(place)
    for result in found_in(results, Phases):
        if len(result.extent) < rank:
            rows, cols = (axis - sum(dim < axis for dim in reduced) for axis in place.axes)
            result.place = replace(place, axes=(rows, cols))
    return results


def on_last_axes(call: Call) -> Any:
    """Linear and the layer norms work on channels, so the axes before show the grid that tokens now have."""
    x = call.input
    place = call.input.place
    atlas = call.run.atlas
    count = 1 if call.name == "linear" else len(call.argument(1, "normalized_shape"))
    if not call.on_first_argument:
        return call.one_by_one(call.unordered())
    if len(x.extent) <= count:
        return call.broadcast(call.unordered(), 0)
    if _touches_positions(call, list(range(-count, 0))):
        place = call.unordered()
    if not place.axes and not place.pooled and x.extent[0] == call.run.batch:
        if len(x.extent) == 4:
            place = replace(place, grid=atlas.of_map((x.extent[1], x.extent[2]), place.grid) or place.grid)
        elif len(x.extent) == 3:
            place = replace(place, grid=atlas.of_tokens(x.extent[1], place.grid) or place.grid)
    return call.folded(place)


def _uses_own_statistics(call: Call) -> bool:
    if call.name == "instance_norm":
        return bool(call.argument(5, "use_input_stats", True))
    return call.name == "group_norm" or (call.name == "batch_norm" and bool(call.argument(5, "training")))


def on_channels(call: Call) -> Any:
    """Norms with their channels second. BatchNorm in training takes its statistics over all phases, once."""
    uses_own = _uses_own_statistics(call)
    keeps_them = call.name == "batch_norm" or (
        call.name == "instance_norm" and call.argument(1, "running_mean") is not None
    )
    if uses_own and keeps_them and call.run.partial:
        raise call.run.refusal(
            f"{_KEEP_STATISTICS[call.name]} in training mode needs all phases at once for its statistics",
            "Put it in eval mode, or leave out phases_at_once.",
        )
    if not call.on_first_argument:
        return call.one_by_one(call.unordered())
    if _touches_positions(call, [0, 1]):
        return call.folded(call.unordered())
    if uses_own and not (call.name == "batch_norm" and call.argument(1, "running_mean") is not None):
        call.note_whole_maps(call.input.place)
    return call.folded(call.input.place)


def pad(call: Call) -> Any:
    x = call.input
    place = replace(call.recognised(), uniform=frozenset())
    result = (call.folded if len(call.argument(1, "pad")) < 2 * len(x.extent) else call.one_by_one)(place)
    if place.axes and place.grid:
        size = result.extent[place.axes[0]], result.extent[place.axes[1]]
        grid = replace(place.grid, size=size)
        if call.run.request.places:
            pads = [*call.argument(1, "pad"), *[0] * (2 * len(x.extent))]  # from the last axis on: before, after
            rows, cols = (-pads[2 * (len(x.extent) - 1 - axis)] for axis in place.axes)
            grid = grid.moved_from(place.grid, (rows, cols))
        result.place = replace(place, grid=grid)
    return result


def _other_dimensions(rank: int, stride_at: int) -> Rule:
    """For windows along one axis or three. Their strides cannot be removed, so they are noted."""

    def rule(call: Call) -> Any:
        is_pool = "pool" in call.name
        stride = call.argument(stride_at, "stride") or (call.argument(1, "kernel_size") if is_pool else 1)
        if max(found_in(stride, int), default=1) > 1 and not call.input.place.pooled:
            call.run.foreign_stride = f"{call.name} in {call.run.submodule()}"
        is_batch = call.on_first_argument and len(call.input.extent) == rank
        return (call.folded if is_batch else call.one_by_one)(call.unordered())

    return rule


def _unknown(call: Call) -> Any:
    return call.mapped(call.unordered())


_RULES: dict[str, Rule] = {
    **dict.fromkeys(_REDUCTIONS.split(), reduction),
    **dict.fromkeys(("layer_norm", "linear", "rms_norm"), on_last_axes),
    **dict.fromkeys(("batch_norm", "channel_shuffle", "group_norm", "instance_norm"), on_channels),
    **dict.fromkeys(("cumsum", "glu", "log_softmax", "softmax"), _along(1)),
    **dict.fromkeys(("avg_pool1d", "max_pool1d"), _other_dimensions(3, stride_at=2)),
    **dict.fromkeys(("avg_pool3d", "max_pool3d"), _other_dimensions(5, stride_at=2)),
    "conv1d": _other_dimensions(3, stride_at=3),
    "conv3d": _other_dimensions(5, stride_at=3),
    "local_response_norm": on_channels,
    "normalize": _along(2, 1),
    "pad": pad,
    **pointwise.RULES,
    **products.RULES,
    **resampling.RULES,
    **views.RULES,
    **windows.RULES,
}


def _is_tagged_pointwise(name: str) -> bool:
    packet = getattr(torch.ops.aten, name, None) if not name.startswith("_") else None
    return packet is not None and any(torch.Tag.pointwise in getattr(packet, form).tags for form in packet.overloads())


@cache
def _rule(name: str) -> Rule:
    """`add`, `add_`, `__add__`, `__radd__` and `__iadd__` are one operation."""
    stem = name.strip("_")
    spellings = [name, stem, stem[1:]] if name.startswith(("__i", "__r")) else [name, stem]
    for spelling in spellings:
        if spelling in _RULES:
            return _RULES[spelling]
        if _is_tagged_pointwise(spelling):
            return pointwise.pointwise
    return _unknown


def _check(call: Call) -> None:
    run = call.run
    # Only inside an autograd.Function are forward-mode gradients off too.
    if run.wants_gradients and not torch._C._is_fwd_grad_enabled() and not torch.is_inference_mode_enabled():
        raise run.refusal(
            "a custom autograd.Function, or checkpointing with use_reentrant=True, would lose its gradient",
            "Use the plain operations, or use_reentrant=False. Under torch.no_grad() it runs as it is.",
        )
    if call.kwargs.get("out") is not None:
        raise run.refusal(f"{call.name} writes to out=", "Use the tensor that it returns.")
    if any(tensor.run is not run for tensor in call.inputs):
        raise run.refusal(
            f"{call.name} joins tensors of two calls, whose phases need not match",
            "Keep ecaffe.torch.dense_of(tensor), and not the tensor, from one call to the next.",
        )
    if call.name == "as_strided" and call.argument(3, "storage_offset") is not None:
        raise run.refusal("as_strided is given a place in memory, which differs from phase to phase", "Use slices.")
    if call.in_place:
        _check_write(call)


def _check_write(call: Call) -> None:
    run = call.run
    x = call.input
    if call.argument(0, "input") is not x:
        raise run.refusal(
            f"{call.name} writes a map into a tensor that was not made from the image",
            "Make that tensor with x.new_zeros(...), or do not work in place.",
        )
    if _rule(call.name) in (views.view, views.reshape):
        raise run.refusal(f"{call.name} changes a tensor's shape in place", f"Use {call.name.rstrip('_')}.")
    if x.memory.copied_by:
        raise run.refusal(
            f"{call.name} writes to memory that {x.memory.copied_by} has made a view of", "Do not work in place there."
        )
    run.obstruct_write(call.name, x.memory.copied_at)  # the change would not reach the copy, or its source
    if x.is_part:
        run.obstruct_write(call.name, x.place.period)
    if x.place.pooled and x.memory.has_views:
        x.memory.was_written = True


def _fact(name: str, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    x: Phases = args[0] if args else kwargs["input"]
    axis = args[1] if len(args) > 1 else kwargs.get("dim")
    if name in ("shape", "size"):
        return x.sizes if axis is None else x.sizes[axis]
    if name == "stride":
        strides = x.values.stride()[0 if x.is_folded else 1 :]
        return strides if axis is None else strides[axis]
    if name in ("numel", "nelement"):
        return x.values.numel() // x.count
    if name == "__len__" and x.extent:
        return len(x.values) // x.count if x.is_folded else int(x.sizes[0])
    with torch._C.DisableTorchFunction():
        return function(*args, **kwargs)


def name_of(function: Any) -> str:
    name: str = getattr(function, "__name__", "")
    return function.__self__.__name__ if name == "__get__" else name


def _set(function: Any, x: Any, value: Any) -> None:
    attribute = function.__self__.__name__
    if attribute != "requires_grad":
        raise found_in((x, value), Phases)[0].run.refusal(
            f"it assigns to a tensor's .{attribute}",
            "Make a new tensor. For a straight-through gradient, write x + (y - x).detach().",
        )
    x.values.requires_grad = value


def apply_rule(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    name = name_of(function)
    if name in FACTS:
        return _fact(name, function, args, kwargs)
    if name == "__set__":
        return _set(function, *args)
    call = Call(function, name, tuple(args), kwargs, found_in((args, kwargs), Phases))
    if name in gradients.RULES:
        return gradients.RULES[name](call)
    _check(call)
    return _rule(name)(call)


Phases.apply_rule = staticmethod(apply_rule)

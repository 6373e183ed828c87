"""The rule for each operation. One that has none runs on each phase alone, which is always right.

A rule only saves work: it shows that the operation treats every position alike, so shifts can share it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import torch

from ecaffe.torch import views, windows
from ecaffe.torch.calls import Call
from ecaffe.torch.phases import Phases, Place, substituted, tensors_in

_OF_THE_WRAPPER = """
    __hash__ __len__ device dim dtype element_size get_device is_complex is_contiguous is_cpu is_cuda
    is_floating_point is_meta is_mkldnn is_mps is_nested is_quantized is_sparse is_xpu layout names ndim
    ndimension nelement numel shape size stride
""".split()
_OF_THE_VALUES = {"_version", "grad_fn", "is_leaf", "register_hook", "requires_grad", "requires_grad_", "retain_grad"}
# Pointwise, though PyTorch does not tag them so.
_POINTWISE = """
    alpha_dropout bfloat16 bool celu contiguous cpu cuda data detach double dropout elu float gelu half hardshrink
    hardsigmoid hardswish hardtanh int leaky_relu log_sigmoid long mish ones_like prelu rdiv relu6 rpow rsub
    rtruediv selu silu softplus softshrink softsign tanhshrink threshold _threshold to truediv type zeros_like
"""
_REDUCTIONS = "amax amin argmax argmin linalg_norm linalg_vector_norm logsumexp max mean min norm prod std sum var"
_REDUCTIONS += " std_mean var_mean"


def _keeps_order(call: Call, shapes: list[torch.Size]) -> Place:
    """The place of a result whose every cell comes from that cell of the inputs, which broadcast to the `shapes`."""
    maps = [tensor for tensor in call.inputs if not tensor.place.pooled]
    if not maps or not all(tensor.place.axes for tensor in maps):
        return call.unordered()
    rank = max(map(len, shapes))
    axes = {tuple(axis + rank - len(x.extent) for axis in x.place.axes or ()) for x in maps}
    steps = {x.place.grid and x.place.grid.step for x in maps}
    sizes = {tuple(x.extent[axis] for axis in x.place.axes or ()) for x in maps}
    rows, cols = min(axes)
    plain = [x for x in tensors_in((call.args, call.kwargs), torch.Tensor) if not isinstance(x, Phases)]
    by_position = any(x.dim() >= rank - axis and x.shape[axis - rank] > 1 for x in plain for axis in (rows, cols))
    if by_position or len(axes) > 1 or len(steps) > 1 or len(sizes) > 1:
        return call.unordered()
    return Place(call.period, maps[0].place.grid, (rows, cols))


def pointwise(call: Call) -> Any:
    tensors = tensors_in((call.args, call.kwargs), torch.Tensor)
    if len(tensors) == 1 or (call.name in ("prelu", "to", "type_as") and call.on_first_argument):
        return (call.folded if call.input.extent else call.mapped)(call.input.place)
    shapes = [x.extent if isinstance(x, Phases) else x.shape for x in tensors]
    place, rank = _keeps_order(call, shapes), max(map(len, shapes))
    first_axes = {len(shape) == rank and shape[:1] for x, shape in zip(tensors, shapes) if isinstance(x, Phases)}
    plain_fit = all(
        len(shape) < rank or shape[:1] == (1,) for x, shape in zip(tensors, shapes) if type(x) is not Phases
    )
    folds = rank and plain_fit and len(first_axes) == 1 and False not in first_axes
    return (call.folded if folds else call.mapped)(place)


def like_another(call: Call) -> Any:
    """`to` and `type_as` take only the type and device of a second tensor."""
    others = substituted(call.args[1:], lambda other: other.values)
    if not isinstance(call.args[0], Phases):
        return call.function(call.args[0], *others, **call.kwargs)
    return pointwise(replace(call, args=(call.args[0], *others), inputs=call.inputs[:1]))


def _touches_positions(call: Call, dims: Any) -> bool:
    place, rank = call.input.place, len(call.input.extent)
    return not place.axes or dims is None or any(dim % rank in place.axes for dim in tensors_in(dims, int))


def _along(index: int, default: int | None = None) -> Callable[[Call], Any]:
    """For an operation along the axis that its argument number `index` names."""

    def rule(call: Call) -> Any:
        alike = call.on_first_argument and not _touches_positions(call, call.argument(index, "dim", default))
        return call.mapped(call.input.place if alike else call.unordered())

    return rule


def reduction(call: Call) -> Any:
    """Over channels it leaves a map; over all positions it is a statistic of each phase."""
    place, rank = call.input.place, len(call.input.extent)
    dims = call.argument(2 if call.name.endswith("norm") else 1, "dim", call.kwargs.get("axis"))
    if isinstance(dims, torch.Tensor):  # max(a, b)
        return pointwise(call)
    if not place.axes or not call.on_first_argument:
        return call.mapped(call.unordered())
    over_all = dims is None or isinstance(dims, bool)
    reduced = set(range(rank)) if over_all else {dim % rank for dim in tensors_in(dims, int)}
    if reduced >= set(place.axes) and not call.name.startswith("arg"):
        return call.mapped(Place(place.period, place.grid, pooled=True))
    if reduced & set(place.axes):
        return call.mapped(call.unordered())
    results = call.mapped(place)
    for result in tensors_in(results):
        if len(result.extent) < rank:
            rows, cols = (axis - sum(dim < axis for dim in reduced) for axis in place.axes)
            result.place = replace(place, axes=(rows, cols))
    return results


def concatenate(call: Call) -> Any:
    parts, dim = call.argument(0, "tensors"), call.argument(1, "dim", call.kwargs.get("axis", 0))
    shapes = [part.extent if isinstance(part, Phases) else part.shape for part in parts]
    dim %= len(shapes[0])
    place = _keeps_order(call, shapes)
    if place.axes and dim in place.axes:
        place = call.unordered()
    if len(shapes[0]) == 3 and dim == 1:
        place = _note_extra_tokens(call, parts, place)
    return (call.folded if dim and len(call.inputs) == len(parts) else call.mapped)(place)


def _note_extra_tokens(call: Call, parts: list[torch.Tensor], place: Place) -> Place:
    """Where a transformer joins its class or register tokens to the map's."""
    atlas, lengths = call.run.atlas, [part.shape[1] for part in parts]
    for index, part in enumerate(parts):
        grid = part.place.grid if isinstance(part, Phases) else None
        if grid and lengths[index] == grid.cells and (grid.cells > 1 or index == len(parts) - 1):
            atlas.leading_tokens, atlas.extra_tokens = sum(lengths[:index]), sum(lengths) - grid.cells
            return replace(place, grid=grid)
    return place


def stack(call: Call) -> Any:
    shapes = [part.shape for part in call.argument(0, "tensors")]
    place, dim = _keeps_order(call, shapes), call.argument(1, "dim", 0) % (len(shapes[0]) + 1)
    if place.axes:
        rows, cols = (axis + (axis >= dim) for axis in place.axes)
        place = replace(place, axes=(rows, cols))
    return call.mapped(place)


def on_last_axes(call: Call) -> Any:
    """Linear and the layer norms work on channels, so the axes before show the grid that tokens now have."""
    x, place, atlas = call.input, call.input.place, call.run.atlas
    count = 1 if call.name == "linear" else len(call.argument(1, "normalized_shape"))
    if not call.on_first_argument or len(x.extent) <= count:
        return call.mapped(call.unordered())
    if _touches_positions(call, list(range(-count, 0))):
        place = call.unordered()
    if not place.axes and not place.pooled and x.extent[0] == call.run.batch:
        if len(x.extent) == 4:
            place = replace(place, grid=atlas.of_map((x.extent[1], x.extent[2]), place.grid) or place.grid)
        elif len(x.extent) == 3:
            place = replace(place, grid=atlas.of_tokens(x.extent[1], place.grid) or place.grid)
    return call.folded(place)


def on_channels(call: Call) -> Any:
    """Norms with their channels second. BatchNorm in training takes its statistics over all phases, once."""
    if call.name == "batch_norm" and call.argument(5, "training") and call.run.partial:
        raise call.run.refusal(
            "BatchNorm in training mode needs all phases at once for its statistics",
            "Put it in eval mode, or leave out phases_at_once.",
        )
    if not call.on_first_argument:
        return call.mapped(call.unordered())
    return call.folded(call.unordered() if _touches_positions(call, [0, 1]) else call.input.place)


def pad(call: Call) -> Any:
    x, place = call.input, call.recognised()
    result = (call.folded if len(call.argument(1, "pad")) < 2 * len(x.extent) else call.mapped)(place)
    if place.axes and place.grid:
        size = result.extent[place.axes[0]], result.extent[place.axes[1]]
        result.place = replace(place, grid=replace(place.grid, size=size))
    return result


def attention(call: Call) -> Any:
    """Folded, as vmap has no fast form of it."""
    place, query, mask = call.unordered(), call.argument(0, "query"), call.argument(3, "attn_mask")
    if len(call.inputs) < 3 or {(len(x.extent), x.extent[0]) for x in call.inputs} != {(query.dim(), len(query))}:
        return call.mapped(place)
    if type(mask) is not Phases and mask is not None and mask.dim() == query.dim() and len(mask) > 1:
        mask = torch.cat([mask] * len(call.run.held(place.period)))
        if len(call.args) > 3:
            call = replace(call, args=(*call.args[:3], mask, *call.args[4:]))
        else:
            call = replace(call, kwargs=call.kwargs | {"attn_mask": mask})
    return call.folded(place)


def same_for_each_phase(call: Call) -> Any:
    return call.mapped(call.input.place)


def new_tensor(call: Call) -> Any:
    return call.mapped(Place(call.input.place.period, call.input.place.grid, pooled=True))


def _unknown(call: Call) -> Any:
    return call.mapped(call.unordered())


_RULES: dict[str, Callable[[Call], Any]] = {
    **dict.fromkeys(_POINTWISE.split(), pointwise),
    **dict.fromkeys(_REDUCTIONS.split(), reduction),
    **dict.fromkeys(("to", "type_as"), like_another),
    **dict.fromkeys(("cat", "concat", "concatenate"), concatenate),
    **dict.fromkeys(("layer_norm", "linear", "rms_norm"), on_last_axes),
    **dict.fromkeys(("batch_norm", "channel_shuffle", "group_norm", "instance_norm"), on_channels),
    **dict.fromkeys(("bernoulli", "dropout2d", "empty_like", "rand_like", "randn_like"), same_for_each_phase),
    **dict.fromkeys(("new_empty", "new_full", "new_ones", "new_zeros"), new_tensor),
    **dict.fromkeys(("cumsum", "glu", "log_softmax", "softmax"), _along(1)),
    "local_response_norm": on_channels,
    "normalize": _along(2, 1),
    "pad": pad,
    "scaled_dot_product_attention": attention,
    "stack": stack,
    **views.RULES,
    **windows.RULES,
}


@cache
def _rule(name: str) -> Callable[[Call], Any]:
    """`add`, `add_`, `__add__`, `__radd__` and `__iadd__` are one operation."""
    stem = name.strip("_")
    for spelling in (name, stem, *[stem[1:]] * name.startswith(("__i", "__r"))):
        if spelling in _RULES:
            return _RULES[spelling]
        packet = getattr(torch.ops.aten, spelling, None) if not spelling.startswith("_") else None
        if packet and any(torch.Tag.pointwise in getattr(packet, form).tags for form in packet.overloads()):
            return pointwise
    return _unknown


def _check(call: Call) -> None:
    run = call.run
    # Only inside an autograd.Function are forward-mode gradients off too.
    if run.wants_gradients and not torch._C._is_fwd_grad_enabled() and not torch.is_inference_mode_enabled():
        raise run.refusal(
            "a custom autograd.Function, or checkpointing with use_reentrant=True, would lose its gradient",
            "Use the plain operations, or use_reentrant=False. Under torch.no_grad() it runs as it is.",
        )
    if "out" in call.kwargs and call.kwargs["out"] is not None:
        raise run.refusal(f"{call.name} writes to out=", "Use the tensor that it returns.")
    if not call.in_place:
        return
    if call.argument(0, "input") is not call.input:
        raise run.refusal(
            f"{call.name} writes a map into a tensor that was not made from the picture",
            "Make that tensor with x.new_zeros(...), or do not work in place.",
        )
    if _rule(call.name) in (views.view, views.reshape):
        raise run.refusal(f"{call.name} changes a tensor's shape in place", f"Use {call.name.rstrip('_')}.")
    run.obstruct(call.name, call.input.copied_at)  # the tensor that it is a view of would not change


def apply_rule(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    name = getattr(function, "__name__", "")
    if name == "__get__":
        name = function.__self__.__name__
    if name in _OF_THE_WRAPPER:
        with torch._C.DisableTorchFunctionSubclass():
            return function(*args, **kwargs)
    if name in _OF_THE_VALUES:
        result = function(args[0].values, *args[1:], **kwargs)
        return args[0] if result is args[0].values else result
    call = Call(function, name, tuple(args), kwargs, tensors_in((args, kwargs)))
    _check(call)
    return _rule(name)(call)

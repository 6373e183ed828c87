"""Runs an operation on all phases at once, which are a first axis that it is kept away from."""

from collections.abc import Callable
from typing import Any

import torch

from ecaffe.torch.phases.trees import substituted

_OVER_AXES = "all amax amin any argmax argmin logsumexp max mean min prod std std_mean sum var var_mean"
_ALONG_AN_AXIS = """
    cumprod cumsum glu index_select log_softmax narrow select softmax sort squeeze unflatten unfold unsqueeze
"""
# For each operation: the position, the keyword and the default of every argument that names axes.
AxisArgument = tuple[int, str, int | None]
_AXIS_ARGUMENTS: dict[str, list[AxisArgument]] = {
    **dict.fromkeys([*_OVER_AXES.split(), *_ALONG_AN_AXIS.split()], [(1, "dim", None)]),
    **dict.fromkeys(("chunk", "split", "split_with_sizes", "tensor_split"), [(2, "dim", 0)]),
    **dict.fromkeys(("linalg_norm", "linalg_vector_norm", "norm"), [(2, "dim", None)]),
    **dict.fromkeys(("movedim", "moveaxis"), [(1, "source", None), (2, "destination", None)]),
    **dict.fromkeys(("swapdims", "transpose"), [(1, "dim0", None), (2, "dim1", None)]),
    "flatten": [(1, "start_dim", 0), (2, "end_dim", -1)],
    "flip": [(1, "dims", None)],
    "normalize": [(2, "dim", 1)],
    "roll": [(2, "dims", None)],
    "topk": [(2, "dim", -1)],
    "unbind": [(1, "dim", 0)],
}


def _as_axes(value: Any) -> list[int] | None:
    axes = list(value) if isinstance(value, list | tuple) else [value]
    return axes if axes and all(type(axis) is int for axis in axes) else None


def _given(argument: AxisArgument, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    position, keyword, default = argument
    return args[position] if position < len(args) else kwargs.get(keyword, default)


def named_axes(name: str, args: tuple[Any, ...], kwargs: dict[str, Any], rank: int) -> list[int] | None:
    """The axes that the operation works along, counted from the first; None if they are not known."""
    if name not in _AXIS_ARGUMENTS or rank == 0 or "axis" in kwargs or (name == "flip" and len(args) > 2):
        return None
    found = [_as_axes(_given(argument, args, kwargs)) for argument in _AXIS_ARGUMENTS[name]]
    if None in found:
        return None
    return [axis % (rank + (name == "unsqueeze")) for axes in found for axis in axes or ()]


def one_axis_later(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[list[Any], dict[str, Any]]:
    """The arguments of an operation that has `named_axes`, for a tensor with one more axis in front."""
    new_args = list(args)
    new_kwargs = dict(kwargs)
    for argument in _AXIS_ARGUMENTS[name]:
        position, keyword, _ = argument
        later = substituted(_given(argument, args, kwargs), lambda axis: axis + (axis >= 0), int)
        if position < len(args):
            new_args[position] = later
        else:
            new_kwargs[keyword] = later
    return new_args, new_kwargs


def listed(args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Any]:
    """The numbers after the tensor, which may be given one by one, as one sequence, or by keyword."""
    given = [*args[1:], *kwargs.values()]
    return list(given[0]) if len(given) == 1 and isinstance(given[0], list | tuple) else given


def with_rank(stack: torch.Tensor, rank: int) -> torch.Tensor:
    """With as many axes after the phases' as broadcasting would give each phase."""
    for _ in range(rank + 1 - stack.dim()):
        stack = stack.unsqueeze(1)
    return stack


def _permute(stack: torch.Tensor, order: list[int]) -> torch.Tensor:
    return stack.permute(0, *(axis % len(order) + 1 for axis in order))


def _expand(stack: torch.Tensor, sizes: list[int]) -> torch.Tensor:
    return with_rank(stack, len(sizes)).expand(-1, *sizes)


def _repeat(stack: torch.Tensor, times: list[int]) -> torch.Tensor:
    return with_rank(stack, len(times)).repeat(1, *times)


# Those that take one tensor and a number for each axis.
WITH_A_LIST: dict[str, Callable[[torch.Tensor, list[int]], torch.Tensor]] = {
    "expand": _expand,
    "permute": _permute,
    "repeat": _repeat,
}

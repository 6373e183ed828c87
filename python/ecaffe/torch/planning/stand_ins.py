"""A copy of a module to try things on. It shares the weights, and what a trial does to it reaches no one."""

import copy
import types
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_HOOKS_THAT_COMPUTE = ("torch.nn.", "timm.", "transformers.")  # weight norm, or the collecting of feature maps


def _is_users(hook: Any) -> bool:
    function = getattr(hook, "func", hook)
    return not (getattr(function, "__module__", None) or "").startswith(_HOOKS_THAT_COMPUTE)


def has_users_hooks(module: torch.nn.Module) -> bool:
    if any(getattr(torch.nn.modules.module, f"_global{name}") for name in _HOOKS):
        return True
    hooks = (hook for part in module.modules() for name in _HOOKS for hook in vars(part).get(name, {}).values())
    return any(map(_is_users, hooks))


@contextmanager
def in_eval_mode(module: torch.nn.Module) -> Iterator[None]:
    modes = {part: part.training for part in module.modules()}
    try:
        for part in modes:
            part.training = False
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


def without_data(tensor: torch.Tensor, shape: torch.Size | None = None) -> torch.Tensor:
    return torch.empty(tensor.shape if shape is None else shape, dtype=tensor.dtype, device="meta")


def stand_in(
    module: torch.nn.Module,
    *,
    hooks: bool = False,
    change: Callable[[torch.Tensor], torch.Tensor] | None = None,
) -> torch.nn.Module:
    """`hooks` keeps the user's hooks. `change` is applied to every tensor."""
    module = module.get_base() if hasattr(type(module), "get_base") else module  # torch.export's proxy of it
    parts = {id(part): part for part in module.modules()}
    copies: dict[int, torch.nn.Module] = {}

    def translated(value: Any) -> Any:
        if id(value) in parts:
            return copied(value)
        if isinstance(value, torch.Tensor):
            return change(value) if change else value
        if isinstance(value, types.MethodType) and id(value.__self__) in parts:
            return types.MethodType(value.__func__, copied(value.__self__))
        if type(value) in (list, tuple):
            return type(value)(map(translated, value))
        if type(value) in (dict, OrderedDict, defaultdict):
            other = copy.copy(value)
            other.update({key: translated(item) for key, item in value.items()})
            return other
        return value

    def copied(part: Any) -> torch.nn.Module:
        if id(part) in copies:
            return copies[id(part)]
        if isinstance(part, torch.jit.ScriptModule):  # its state lives in C++
            copies[id(part)] = copy.deepcopy(part) if change else part
            return copies[id(part)]
        other = copies[id(part)] = object.__new__(type(part))
        state = vars(other)
        state.update(translated(vars(part)), _compiled_call_impl=None)
        for name in () if hooks else _HOOKS:
            state[name] = OrderedDict((key, hook) for key, hook in state[name].items() if not _is_users(hook))
        return other

    return copied(module)

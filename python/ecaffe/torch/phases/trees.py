"""Finds and replaces the tensors in an operation's arguments, and in what a module returns."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import torch

Arguments = tuple[tuple[Any, ...], dict[str, Any]]

_CONTAINERS = (list, tuple, dict)


def found_in(tree: Any, kind: Any = torch.Tensor) -> list[Any]:
    """List the values of a kind in nested lists, tuples and dicts."""
    if not isinstance(tree, _CONTAINERS) or isinstance(tree, kind):
        return [tree] if isinstance(tree, kind) else []
    found = []
    for item in tree.values() if isinstance(tree, dict) else tree:
        if isinstance(item, kind):
            found.append(item)
        elif isinstance(item, _CONTAINERS):
            found += found_in(item, kind)
    return found


def _rebuilt(sequence: list[Any] | tuple[Any, ...], items: list[Any]) -> Any:
    is_named_tuple = hasattr(sequence, "_fields")
    return type(sequence)(*items) if is_named_tuple else type(sequence)(items)


def substituted(tree: Any, change: Callable[[Any], Any], kind: Any = torch.Tensor) -> Any:
    """An operation's arguments or results, with each value of the kind changed."""
    if isinstance(tree, kind):
        return change(tree)
    if type(tree) is dict:
        return {name: substituted(item, change, kind) for name, item in tree.items()}
    if isinstance(tree, list | tuple) and found_in(tree, kind):
        return _rebuilt(tree, [substituted(item, change, kind) for item in tree])
    return tree


def _attributes(result: Any) -> list[str]:
    """Those of an object that holds outputs."""
    if dataclasses.is_dataclass(result) and not isinstance(result, type):
        return [field.name for field in dataclasses.fields(result)]
    own = getattr(result, "__dict__", {})
    return list(own) if any(isinstance(value, torch.Tensor) for value in own.values()) else []


def mapped(result: Any, change: Callable[[str, Any], Any], name: str = "output") -> Any:
    """The same lists, tuples, dicts and dataclasses, with change(name, tensor) for each tensor."""
    if isinstance(result, torch.Tensor):
        return change(name, result)
    if isinstance(result, list | tuple):
        return _rebuilt(result, [mapped(item, change, f"{name}[{index}]") for index, item in enumerate(result)])
    if isinstance(result, dict):  # transformers' outputs too
        changed = copy.copy(result)
        for key, item in result.items():
            changed[key] = mapped(item, change, f"{name}[{key!r}]")
        return changed
    if keys := _attributes(result):
        changed = copy.copy(result)
        for key in keys:
            object.__setattr__(changed, key, mapped(getattr(result, key), change, f"{name}.{key}"))
        return changed
    return result


def named_tensors(result: Any) -> dict[str, torch.Tensor]:
    found: dict[str, torch.Tensor] = {}
    mapped(result, found.setdefault)
    return found

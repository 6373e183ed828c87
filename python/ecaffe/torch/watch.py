"""Sees whether anything has changed that a module's Python may read, so that a recording of it is still true.

It watches the attributes of the module's parts and of the objects that they hold, and the globals, closures and
class attributes that its code names. The code of PyTorch, NumPy and the standard library is taken as fixed.
"""

import functools
import operator
import random
import sys
import types
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np
import torch

_FIXED = {"ecaffe", "numpy", "torch", *sys.stdlib_module_names} - {"__main__"}
_IMMUTABLE = (type(None), bool, int, float, complex, str, bytes, torch.dtype, torch.device)
_HIDE_THEIR_STATE = (Iterator, random.Random, np.random.Generator, np.random.RandomState)
_UNSEEN_EFFECTS = {"fork_rng", "manual_seed", "set_rng_state"}
_MOST_VALUES = 200_000
_tensor_facts = operator.attrgetter("requires_grad", "dtype", "shape")


def _is_fixed(module_name: str | None) -> bool:
    return (module_name or "").partition(".")[0] in _FIXED


def _names_in(code: types.CodeType) -> set[str]:
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    return set(code.co_names).union(*inner)


def random_state() -> tuple[Any, ...]:
    """Of Python's and NumPy's own generators, whose draws a recording would repeat."""
    state: Any = np.random.get_state()
    return random.getstate(), state[1].tobytes(), state[2:]


class Watch:
    def __init__(self, module: torch.nn.Module, method: str) -> None:
        self.is_complete = True  # else some state cannot be watched
        self.tensors: list[torch.Tensor] = []
        self._filled: list[Iterable[Any]] = []
        self._empty: list[Any] = []
        self._spaces: list[Mapping[str, Any]] = []
        self._keys: list[str] = []
        self._cells: list[types.CellType] = []
        self._arrays: list[np.ndarray] = []
        self._names = {method, "forward", "__call__", "__getattr__", "__getattribute__"}
        self._namespaces: list[Mapping[str, Any]] = []
        self._explore(module)
        self._values, self._facts = self._current_values(), self._current_facts()

    def _current_values(self) -> list[Any]:
        named = map(operator.getitem, self._spaces, self._keys)
        enclosed = map(operator.attrgetter("cell_contents"), self._cells)
        return [*chain.from_iterable(self._filled), *named, *enclosed]

    def _current_facts(self) -> list[Any]:
        return [*map(_tensor_facts, self.tensors), *map(np.ndarray.tobytes, self._arrays)]

    def is_unchanged(self) -> bool:
        try:
            values = self._current_values()
        except (KeyError, ValueError):  # a name or a cell was emptied
            return False
        is_same = len(values) == len(self._values) and all(map(operator.is_, values, self._values))
        return is_same and not any(self._empty) and self._current_facts() == self._facts

    def _explore(self, module: torch.nn.Module) -> None:
        """Classes and Python modules are large, so only those of their attributes count that some code names."""
        seen: dict[int, Any] = {}
        unwatched: list[tuple[Mapping[str, Any], set[str]]] = []
        waiting: list[Any] = [module]
        while waiting and len(seen) < _MOST_VALUES:
            while waiting and len(seen) < _MOST_VALUES:
                value = waiting.pop()
                if not isinstance(value, _IMMUTABLE) and id(value) not in seen:
                    seen[id(value)] = value
                    waiting += self._look_into(value)
            unwatched += [(space, set(space)) for space in self._namespaces[len(unwatched) :]]
            for space, keys in unwatched:
                waiting += self._watch_names(space, keys & self._names)
                keys -= self._names
        self.is_complete &= not waiting and not self._names & _UNSEEN_EFFECTS

    def _watch_names(self, space: Mapping[str, Any], keys: Iterable[str]) -> list[Any]:
        keys = list(keys)
        self._spaces += [space] * len(keys)
        self._keys += keys
        return [space[key] for key in keys]

    def _watch_items(self, container: Any) -> list[Any]:
        """Of a dict, what it stores: a subclass's own `values` may load them, as transformers' registries do."""
        items = dict.values(container) if isinstance(container, dict) else container
        (self._filled if items else self._empty).append(items)
        return list(items)

    def _look_into(self, value: Any) -> list[Any]:
        """Watches what can change in a value, and returns what it holds."""
        if isinstance(value, torch.Tensor):
            self.tensors.append(value)
        elif isinstance(value, np.ndarray):
            self._arrays.append(value)
        elif isinstance(value, dict | list | set | deque):
            return self._watch_items(value)
        elif isinstance(value, tuple | frozenset):
            return list(value)
        elif isinstance(value, types.FunctionType):
            return self._look_into_function(value)
        elif isinstance(value, type | types.ModuleType):
            if not _is_fixed(value.__module__ if isinstance(value, type) else value.__name__):
                self._namespaces.append(vars(value))
            return list(getattr(value, "__bases__", ())) if isinstance(value, type) else []
        elif isinstance(value, _HIDE_THEIR_STATE):
            self.is_complete = False
        else:
            return self._look_into_object(value)
        return []

    def _look_into_function(self, function: types.FunctionType) -> list[Any]:
        wrapped = [getattr(function, "__wrapped__", None)]
        if _is_fixed(function.__globals__.get("__name__")):
            return wrapped
        names = _names_in(function.__code__)
        self._names |= names
        held = self._watch_names(function.__globals__, names & function.__globals__.keys())
        for cell in function.__closure__ or ():
            try:
                held.append(cell.cell_contents)
            except ValueError:
                continue
            self._cells.append(cell)
        return [*held, *wrapped, function.__defaults__, function.__kwdefaults__]

    def _look_into_object(self, value: Any) -> list[Any]:
        if isinstance(value, types.MethodType):
            return [value.__self__, value.__func__]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, functools.partial):
            return [value.func, value.args, value.keywords]
        kind = type(value)
        is_record = isinstance(value, torch.nn.Module) or kind.__name__ in ("Namespace", "SimpleNamespace")
        if _is_fixed(kind.__module__) and not is_record:
            return []
        if not hasattr(value, "__dict__"):
            self.is_complete = False
        return [kind, getattr(value, "__dict__", None)]

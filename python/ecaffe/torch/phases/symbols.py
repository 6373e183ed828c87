"""Sizes that are symbols, as under torch.export and torch.compile.

The rules decide by the example's sizes, which costs no guard, and compute with the symbols.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch._subclasses.fake_tensor import is_fake
from torch.utils._python_dispatch import _disable_current_modes

from ecaffe.torch.phases.trees import substituted

_SYMBOLS = (torch.SymInt, torch.SymFloat)


def example(size: Any) -> Any:
    return size.node.hint if isinstance(size, _SYMBOLS) else size


def example_shape(shape: Iterable[Any]) -> torch.Size:
    return torch.Size([size if type(size) is int else example(size) for size in shape])


def with_examples(tree: Any) -> Any:
    def concrete(value: Any) -> Any:
        if isinstance(value, slice):
            return slice(example(value.start), example(value.stop), example(value.step))
        return example(value)

    return substituted(tree, concrete, (*_SYMBOLS, slice))


def has_symbols(shape: Iterable[Any]) -> bool:
    return any(isinstance(size, torch.SymInt) for size in shape)


def is_traced(tensor: torch.Tensor) -> bool:
    """Whether it only stands for a tensor while a graph is captured."""
    return bool(is_fake(tensor))


@contextmanager
def plain_module_calls() -> Iterator[None]:
    """torch.export wraps every module's call to keep a stack of them, which an exception that we catch would upset."""
    wrapped = torch.nn.Module.__call__
    if wrapped is torch.nn.Module._wrapped_call_impl:
        yield
        return
    torch.nn.Module.__call__ = torch.nn.Module._wrapped_call_impl
    try:
        yield
    finally:
        torch.nn.Module.__call__ = wrapped


@contextmanager
def untraced() -> Iterator[None]:
    """What runs inside is no part of any graph or recording."""
    modes = [torch._C._pop_torch_function_stack() for _ in range(torch._C._len_torch_function_stack())]
    try:
        with _disable_current_modes(), plain_module_calls():
            yield
    finally:
        for mode in reversed(modes):
            torch._C._push_on_torch_function_stack(mode)

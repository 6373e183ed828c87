"""Turn a trained CNN into an exactly equivalent dense one, check it, and copy the weights back."""

from importlib import import_module
from typing import TYPE_CHECKING

from ecaffe.errors import EcaffeError

if TYPE_CHECKING:
    from ecaffe.api import densify, dpoa, import_model, inspect, verify
    from ecaffe.task_api import compare, evaluate, predict, train

__all__ = [
    "EcaffeError", "compare", "densify", "dpoa", "evaluate", "import_model", "inspect", "predict", "train", "verify",
]  # fmt: skip


def __getattr__(name: str) -> object:
    """The verbs load NumPy and Caffe, which `ecaffe --help` should not wait for."""
    if name in __all__:
        on_data = name in ("compare", "evaluate", "predict", "train")
        return getattr(import_module("ecaffe.task_api" if on_data else "ecaffe.api"), name)
    raise AttributeError(f"module 'ecaffe' has no attribute '{name}'")

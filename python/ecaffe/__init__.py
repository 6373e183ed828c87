"""Turn a trained CNN into an exactly equivalent dense one, check it, and copy the weights back."""

from importlib import import_module
from typing import TYPE_CHECKING

from ecaffe.errors import CheckFailed, EcaffeError, has_caffe, require_caffe

if TYPE_CHECKING:
    from ecaffe.api import densify, dpoa, export, forward, import_model, inspect, verify
    from ecaffe.benchmark.measure import bench
    from ecaffe.demonstration import demo
    from ecaffe.diagnosis import doctor
    from ecaffe.runtime.devices import set_device
    from ecaffe.task_api import compare, evaluate, localize, predict, train

__all__ = [
    "CheckFailed", "EcaffeError", "bench", "compare", "demo", "densify", "doctor", "dpoa", "evaluate", "export",
    "forward", "import_model", "inspect", "localize", "predict", "set_device", "train", "verify",
]  # fmt: skip

_HOMES = {
    **dict.fromkeys(("compare", "evaluate", "localize", "predict", "train"), "task_api"),
    "bench": "benchmark.measure", "demo": "demonstration", "doctor": "diagnosis", "set_device": "runtime.devices",
}  # fmt: skip


def __getattr__(name: str) -> object:
    """The verbs load NumPy and Caffe, which `ecaffe --help` should not wait for."""
    if name == "torch":
        return import_module("ecaffe.torch")
    if name in __all__:
        if not has_caffe():
            return lambda *_, **__: require_caffe()
        return getattr(import_module(f"ecaffe.{_HOMES.get(name, 'api')}"), name)
    raise AttributeError(f"module 'ecaffe' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__

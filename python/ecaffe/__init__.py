"""Turn a trained CNN into an exactly equivalent dense one, check it, and copy the weights back."""

from importlib import import_module
from typing import TYPE_CHECKING

from ecaffe.errors import CheckFailed, EcaffeError, has_caffe, require_caffe

if TYPE_CHECKING:
    from ecaffe.api.data import compare, evaluate, localize, predict, train
    from ecaffe.api.demo import demo
    from ecaffe.api.doctor import doctor
    from ecaffe.api.exchange import export, import_model
    from ecaffe.api.inspection import inspect, inspect_data
    from ecaffe.api.nets import densify, dpoa, verify
    from ecaffe.api.prediction import forward, load
    from ecaffe.benchmark.measure import bench
    from ecaffe.runtime.devices import set_device

__all__ = [
    "CheckFailed", "EcaffeError", "bench", "compare", "demo", "densify", "doctor", "dpoa", "evaluate", "export",
    "forward", "import_model", "inspect", "inspect_data", "load", "localize", "predict",
    "set_device", "train", "verify",
]  # fmt: skip

_VERBS = {
    "api.data": "compare evaluate localize predict train",
    "api.demo": "demo",
    "api.doctor": "doctor",
    "api.exchange": "export import_model",
    "api.inspection": "inspect inspect_data",
    "api.nets": "densify dpoa verify",
    "api.prediction": "forward load",
    "benchmark.measure": "bench",
    "runtime.devices": "set_device",
}
_HOMES = {name: home for home, names in _VERBS.items() for name in names.split()}


def __getattr__(name: str) -> object:
    """The verbs load NumPy and Caffe, which `ecaffe --help` should not wait for."""
    if name == "torch":
        return import_module("ecaffe.torch")
    if name in _HOMES:
        if not has_caffe():
            return lambda *_, **__: require_caffe()
        return getattr(import_module(f"ecaffe.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'ecaffe' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__

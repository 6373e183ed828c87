"""Turn a trained CNN into an exactly equivalent dense one, check it, and copy the weights back."""

from importlib import import_module
from typing import TYPE_CHECKING

from ecaffe.errors import CheckFailed, EcaffeError, has_caffe, require_caffe

if TYPE_CHECKING:
    from ecaffe.api.applying import evaluate, predict
    from ecaffe.api.benchmarking import bench
    from ecaffe.api.choosing import set_device
    from ecaffe.api.data_inspection import inspect_data
    from ecaffe.api.demo import demo
    from ecaffe.api.doctor import doctor
    from ecaffe.api.exchange import import_model
    from ecaffe.api.exporting import export
    from ecaffe.api.inspection import inspect
    from ecaffe.api.loading import load
    from ecaffe.api.localizing import localize
    from ecaffe.api.nets import densify, dpoa, verify
    from ecaffe.api.prediction import forward
    from ecaffe.api.training import compare, train

__all__ = [
    "CheckFailed", "EcaffeError", "bench", "compare", "demo", "densify", "doctor", "dpoa", "evaluate", "export",
    "forward", "import_model", "inspect", "inspect_data", "load", "localize", "predict",
    "set_device", "train", "verify",
]  # fmt: skip

_ON_EITHER_ENGINE = {
    "api.applying": "evaluate predict",
    "api.choosing": "set_device",
    "api.data_inspection": "inspect_data",
    "api.demo": "demo",
    "api.exporting": "export",
    "api.loading": "load",
    "api.training": "compare train",
}
_ON_CAFFE = {
    "api.doctor": "doctor",
    "api.exchange": "import_model",
    "api.inspection": "inspect",
    "api.localizing": "localize",
    "api.nets": "densify dpoa verify",
    "api.prediction": "forward",
    "api.benchmarking": "bench",
}
_HOMES = {name: home for home, names in (_ON_EITHER_ENGINE | _ON_CAFFE).items() for name in names.split()}


def __getattr__(name: str) -> object:
    """The verbs load NumPy and Caffe, which `ecaffe --help` should not wait for."""
    if name == "torch":
        return import_module("ecaffe.torch")
    if name in _HOMES:
        if _HOMES[name] in _ON_CAFFE and not has_caffe():
            return lambda *_, **__: require_caffe()
        return getattr(import_module(f"ecaffe.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'ecaffe' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__

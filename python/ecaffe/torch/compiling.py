"""How torch.compile sees a dense module: as one call, which its back end then follows down to plain operations."""

import random
from typing import Any

import numpy as np
import torch

from ecaffe.torch.phases.symbols import example_shape, is_traced, untraced, with_examples
from ecaffe.torch.phases.trees import Arguments, substituted
from ecaffe.torch.planning.passes import image_in
from ecaffe.torch.planning.stand_ins import has_users_hooks, stand_in, without_data

_SETTINGS = (bool, int, float, str)


def _python_state(module: torch.nn.Module) -> str:
    """The parts' attributes, and the generators of Python and NumPy, whose draws a graph would repeat."""
    attributes = [{name: x for name, x in vars(part).items() if name != "_modules"} for part in module.modules()]
    numpy_state: Any = np.random.get_state()
    return repr((attributes, random.getstate(), numpy_state[1].tobytes(), numpy_state[2:]))


def _why_not_captured(dense: Any, arguments: Arguments) -> str:
    """A graph runs none of the module's Python again, so that must not matter."""
    if has_users_hooks(dense.module):
        return "has hooks"

    def blank(tensor: torch.Tensor) -> torch.Tensor:
        return without_data(tensor, example_shape(tensor.shape))

    with untraced():
        module = stand_in(dense.module, change=blank)
        arguments = with_examples(substituted(arguments, blank))
        try:
            dense._engine.run(module, arguments)  # it may fill caches
            state = _python_state(module)
            dense._engine.run(module, arguments)
        except Exception as error:  # the eager call raises it again, if it is the user's fault
            return f"does not run without data ({type(error).__name__})"
        is_pure = state == _python_state(module)
    return "" if is_pure else "has Python with a state of its own"


@torch.compiler.disable
def _call(dense: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if not is_traced(image_in((args, kwargs))):
        return dense._engine.run(dense.module, (args, kwargs))[0]
    if cause := _why_not_captured(dense, (args, kwargs)):
        raise NotImplementedError(f"this dense module stays eager, as it {cause}")  # which breaks the graph
    # Caches that the module fills here must not keep tensors without data.
    return dense._engine.run(stand_in(dense.module), (args, kwargs))[0]


def _opaque(dense: Any, args: tuple[Any, ...], kwargs: dict[str, Any], settings: list[Any]) -> Any:
    return _call(dense, args, kwargs)


# Where PyTorch lacks nonstrict_trace, the graph breaks around the module.
_in_graph = getattr(torch.compiler, "nonstrict_trace", lambda function: function)(_opaque)


def captured_call(dense: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The compiler reads every part's mode and settings here, and so compiles again when one changes."""
    settings: list[Any] = []
    for part in dense.module.modules():
        settings += [len(part._forward_hooks), len(part._forward_pre_hooks)]
        for value in part.__dict__.values():
            if isinstance(value, _SETTINGS):
                settings.append(value)
            elif isinstance(value, tuple):
                settings += [item for item in value if isinstance(item, int)]
    return _in_graph(dense, args, kwargs, settings)

"""The dense module, and `densify`, which makes it."""

import copy
from collections.abc import Sequence
from typing import Any

import torch

from ecaffe.errors import EcaffeError, did_you_mean
from ecaffe.torch.compiling import captured_call
from ecaffe.torch.phases.grids import Pair
from ecaffe.torch.phases.request import Request
from ecaffe.torch.planning.runner import PhaseRunner
from ecaffe.torch.rules.windows import pair

_MISSING = object()
_DEFAULT_OUTPUT_STRIDE = 8


def _one_or_both(values: Pair) -> int | Pair:
    return values[0] if values[0] == values[1] else values


def _upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return a pickled module's state as this release writes it."""
    state = dict(state)
    if "_request" not in state:  # 0.2.0
        options = ("output_stride", "method", "maps", "phases_at_once", "stride", "channels_last")
        state["_request"] = {name: state.pop(f"_{name}") for name in options}
        del state["_plans"]
    state["_request"] = {name: value for name, value in state["_request"].items() if name != "trace"}
    return state


class Dense(torch.nn.Module):
    """What `densify` returns. `module` is the original, whose parameters are the only ones."""

    def __init__(
        self,
        module: torch.nn.Module,
        output_stride: Pair | None,
        method: str,
        maps: bool,
        phases_at_once: int | None,
        stride: Pair | None,
        channels_last: bool | None,
        **options: Any,
    ) -> None:
        super().__init__()
        self.module = module
        self.training = module.training
        self._request = Request(
            output_stride=output_stride,
            method=method,
            maps=maps,
            phases_at_once=phases_at_once,
            stride=stride,
            channels_last=channels_last,
            **options,
        )
        self._engine = PhaseRunner(self._request)

    def __getstate__(self) -> dict[str, Any]:
        """Plans are made again, and the request is stored as plain values."""
        state = {name: value for name, value in super().__getstate__().items() if name != "_engine"}
        return state | {"_request": dict(vars(self._request))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _upgraded(state)
        request = Request(**state["_request"])
        super().__setstate__(state | {"_request": request, "_engine": PhaseRunner(request)})

    def _dense_stride(self, stride: int) -> int | Pair:
        rows, cols = self._request.step_for((stride, stride))
        return _one_or_both((min(stride, rows), min(stride, cols)))

    @property
    def output_stride(self) -> int | Pair | None:
        """With a `density`, that of the coarsest level, if the original tells its own."""
        if self._request.output_stride:
            return _one_or_both(self._request.output_stride)
        own = getattr(self.module, "output_stride", None)
        return self._dense_stride(own) if isinstance(own, int) else None

    def _dense_feature_info(self, original: Any) -> Any:
        """timm's account of the levels: a list of dicts, or an object that holds one."""
        info = copy.deepcopy(original)
        for level in getattr(info, "info", info):
            level["reduction"] = self._dense_stride(level["reduction"])
        return info

    def extra_repr(self) -> str:
        request = self._request
        asked = f"density={_one_or_both(request.density)}" if request.density else f"output_stride={self.output_stride}"
        return asked if request.align else f"{asked}, align=False"

    def __getattr__(self, name: str) -> Any:
        """The original's facts and parts, such as `out_channels`; but not its methods, which would not be dense."""
        try:
            return super().__getattr__(name)
        except AttributeError:
            value = _MISSING if name == "module" or name.startswith("_") else getattr(self.module, name, _MISSING)
            if value is _MISSING or (callable(value) and not isinstance(value, torch.nn.Module)):
                raise
            return self._dense_feature_info(value) if name == "feature_info" else value

    def __setattr__(self, name: str, value: Any) -> None:
        """What belongs to the original is set there, so that `dense.fc = ...` replaces its head."""
        original = vars(self).get("_modules", {}).get("module")
        is_own = name.startswith("_") or name == "module" or name in vars(self) or hasattr(type(self), name)
        if original is None or is_own or not hasattr(original, name):
            super().__setattr__(name, value)
        else:
            setattr(original, name, value)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            return captured_call(self, args, kwargs)
        if torch.jit.is_tracing():
            raise EcaffeError(
                "torch.jit.trace cannot follow a dense module.\n"
                "Use torch.export.export, or torch.onnx.export(..., dynamo=True)."
            )
        return self._engine.run(self.module, (args, kwargs))[0]


def whole_pair(name: str, value: Any) -> Pair:
    values = list(value) if isinstance(value, Sequence) else [value]
    if len(values) not in (1, 2) or not all(type(n) is int and n > 0 for n in values):
        raise EcaffeError(
            f"{name} is {value!r}. Give a whole number of 1 or more, or one for rows and one for columns."
        )
    return pair(values)


def check_original(module: Any, method: str, phases_at_once: Any, verb: str) -> None:
    if not isinstance(module, torch.nn.Module):
        raise EcaffeError(f"{verb} was given a {type(module).__name__}. Give a torch.nn.Module.")
    if not callable(getattr(module, method, None)):
        raise EcaffeError(f"{type(module).__name__} has no method '{method}'.{did_you_mean(method, dir(module))}")
    if phases_at_once is not None and (type(phases_at_once) is not int or phases_at_once < 1):
        raise EcaffeError(f"phases_at_once is {phases_at_once!r}. Give a whole number of 1 or more.")


def densify(
    module: torch.nn.Module,
    output_stride: int | Pair | None = None,
    *,
    density: int | Pair | None = None,
    align: bool = True,
    method: str = "forward",
    maps: bool = False,
    phases_at_once: int | None = None,
    stride: int | Pair | None = None,
    channels_last: bool | None = None,
) -> Dense:
    """A module with the same parameter objects that predicts every `output_stride` pixels.

    Args:
        module: the original. It keeps working, and training either trains both.
        output_stride: one number, or rows and columns. It must divide the original's stride. Default: 8.
        density: in place of `output_stride`: every output gets so many times its rows and columns, so a pyramid
            keeps its levels apart.
        align: lay the phases evenly about the original's positions, so that any resize or head that was right for the
            original is right for the dense map. With False, `[..., ::d, ::d]` is the original's output.
        method: the method to call, such as timm's "forward_features".
        maps: return tokens and channels-last outputs as batch x channels x rows x columns.
        phases_at_once: run so many phases at a time, to bound the memory.
        stride: a hint, where an error asks for it: the original's total stride.
        channels_last: a hint, where an error asks for it: whether the output's channels come last.

    Returns:
        A module that returns what the original does. With d = stride / output_stride, a map or a sequence of
        tokens has d times the rows and columns, and scores get two more axes of length d. A module that upsamples
        to `output_stride` or finer gives the mean of its aligned phases, in the original's shape.

    Example:
        dense = ecaffe.torch.densify(backbone, output_stride=8)
        scores = torch.nn.functional.interpolate(head(dense(x)), x.shape[2:], mode="bilinear")
    """
    check_original(module, method, phases_at_once, "densify")
    if density is not None and output_stride is not None:
        raise EcaffeError("densify was given both output_stride and density. Give one of them.")
    wanted = whole_pair("output_stride", _DEFAULT_OUTPUT_STRIDE if output_stride is None else output_stride)
    return Dense(
        module,
        output_stride=wanted if density is None else None,
        density=None if density is None else whole_pair("density", density),
        align=align,
        method=method,
        maps=maps,
        phases_at_once=phases_at_once,
        stride=None if stride is None else whole_pair("stride", stride),
        channels_last=channels_last,
    )

"""The dense module: it plans once for each picture size, and runs the original's own code on the phases."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import torch
from torch.utils.checkpoint import checkpoint

from ecaffe.errors import EcaffeError, did_you_mean
from ecaffe.graph.geometry import pair_text
from ecaffe.torch import outputs, rules
from ecaffe.torch.grids import Atlas, Grid, Pair
from ecaffe.torch.outputs import Form
from ecaffe.torch.phases import APART, Phases, Place, Run, substituted, tensors_in
from ecaffe.torch.windows import MAP_AXES, pair

Phases.apply_rule = staticmethod(rules.apply_rule)

Shifts = tuple[Sequence[int], Sequence[int]]
Arguments = tuple[tuple[Any, ...], dict[str, Any]]
_KEPT_PLANS = 256


@dataclass(frozen=True)
class Plan:
    forms: dict[str, Form]
    density: Pair  # of the coarsest output
    apart: str  # why every shift runs from the picture on; empty where they share the early layers


@contextmanager
def evaluating(module: torch.nn.Module) -> Iterator[None]:
    modes = {part: part.training for part in module.modules()}
    try:
        for part in modes:
            part.training = False
        with torch.no_grad():
            yield
    finally:
        for part, mode in modes.items():
            part.training = mode
        torch.clear_autocast_cache()  # it would hand the next pass weights that have no gradient


def picture_in(arguments: Any) -> torch.Tensor:
    found = [tensor for tensor in tensors_in(arguments, torch.Tensor) if tensor.dim() == 4]
    if not found:
        raise EcaffeError("The dense module was given no picture. Give a tensor of batch x channels x height x width.")
    if isinstance(found[0], Phases):
        raise EcaffeError("This module holds a dense one already. Give densify the original.")
    return found[0]


class Dense(torch.nn.Module):
    """What `densify` returns. `module` is the original, whose parameters are the only ones."""

    def __init__(
        self,
        module: torch.nn.Module,
        output_stride: Pair,
        method: str,
        maps: bool,
        phases_at_once: int | None,
        stride: Pair | None,
        channels_last: bool | None,
    ) -> None:
        super().__init__()
        self.module = module
        self.training = module.training
        self._output_stride, self._method, self._maps = output_stride, method, maps
        self._phases_at_once, self._stride, self._channels_last = phases_at_once, stride, channels_last
        self._plans: dict[str, Plan] = {}

    @property
    def output_stride(self) -> int | Pair:
        return self._output_stride[0] if len(set(self._output_stride)) == 1 else self._output_stride

    def extra_repr(self) -> str:
        return f"output_stride={self.output_stride}"

    def __getattr__(self, name: str) -> Any:
        """The original's facts, such as `out_channels`; but not its methods, which would not be dense."""
        try:
            return super().__getattr__(name)
        except AttributeError:
            value = getattr(self.module, name, callable) if name != "module" and name[0] != "_" else callable
            if callable(value):
                raise
            return value

    def _original(self, arguments: Arguments) -> Any:
        args, kwargs = arguments
        return (self.module if self._method == "forward" else getattr(self.module, self._method))(*args, **kwargs)

    def _run(self, arguments: Arguments, shifts: Shifts, apart: bool, partial: bool = False) -> tuple[Any, Run]:
        picture = picture_in(arguments)
        grid = Grid((picture.shape[2], picture.shape[3]), (Fraction(1), Fraction(1)))
        run = Run(self.module, shifts, Atlas(grid, self._stride), len(picture), partial)

        def with_phases(tensor: torch.Tensor) -> torch.Tensor:
            if tensor.dim() != 4 or tensor.shape[2:] != picture.shape[2:]:
                return tensor
            # A module may change its input in place, and other passes need it as it was.
            phases = Phases(tensor.clone(), True, Place((1, 1), grid, MAP_AXES), run)
            return phases.spread(APART) if apart else phases

        return self._original(substituted(arguments, with_phases, torch.Tensor)), run

    def _make_plan(self, arguments: Arguments) -> Plan:
        """Run the original once, to see its strides."""
        if len(tensors_in(arguments, torch.Tensor)) == 1:
            arguments = substituted(arguments, lambda picture: picture[:1], torch.Tensor)
        with evaluating(self.module):
            result, run = self._run(arguments, ([0], [0]), apart=False)
        forms = outputs.forms_of(result, self._output_stride, self._channels_last)
        owner = type(self.module).__name__
        if not forms:
            raise EcaffeError(
                f"cannot make {owner} dense: it returns no tensor that depends on the picture.\n"
                "Return tensors, or lists, dicts or dataclasses of them."
            )
        rows, cols = map(max, zip(*(form.density(self._output_stride) for form in forms.values())))
        if (rows, cols) == (1, 1) and run.upsampler and run.atlas.has_step_above(self._output_stride):
            raise EcaffeError(
                f"cannot make {owner} dense: {run.upsampler} upsamples to stride {pair_text(self._output_stride)} or "
                "finer, so the result would be the original's.\nMake the part before it dense, such as the encoder."
            )
        needed = rows * self._output_stride[0], cols * self._output_stride[1]
        for obstacle in run.obstacles.values():
            too_few = any(n > 1 and period < whole for n, period, whole in zip((rows, cols), obstacle.period, needed))
            if too_few or obstacle.strides_before <= 1:  # one layer is not worth sharing, and its border differs
                return Plan(forms, (rows, cols), obstacle.cause)
        return Plan(forms, (rows, cols), "")

    def _plan(self, arguments: Arguments) -> Plan:
        def described(tensor: torch.Tensor) -> tuple[int, ...]:
            return tuple(tensor.shape[1:])

        args, kwargs = substituted(arguments, described, torch.Tensor)
        key = repr((args, sorted(kwargs.items())))
        if key not in self._plans:
            if len(self._plans) >= _KEPT_PLANS:
                self._plans.clear()
            self._plans[key] = self._make_plan(arguments)
        return self._plans[key]

    def _passes(self, density: Pair) -> list[Shifts]:
        rows, cols = (range(0, count * step, step) for count, step in zip(density, self._output_stride))
        most = self._phases_at_once or len(rows) * len(cols)
        across = min(most, len(cols))
        down = most // across
        starts = itertools.product(range(0, len(rows), down), range(0, len(cols), across))
        return [(rows[row : row + down], cols[col : col + across]) for row, col in starts]

    def _pass(self, arguments: Arguments, shifts: Shifts, plan: Plan, partial: bool) -> tuple[Any, dict[str, Any]]:
        """The result with each tensor's form in its place, and each tensor's phases by their shifts."""
        result, _ = self._run(arguments, shifts, bool(plan.apart), partial)
        forms = outputs.forms_of(result, self._output_stride, self._channels_last)
        tensors = outputs.named_tensors(result)
        phases = {name: (form, outputs.phases_by_shift(tensors[name])) for name, form in forms.items()}
        return outputs.mapped(result, lambda name, tensor: torch.empty(0) if name in forms else tensor), phases

    def _partial_passes(self, arguments: Arguments, passes: list[Shifts], plan: Plan) -> Iterator[Any]:
        device = picture_in(arguments).device
        devices = [] if device.type == "cpu" else [device]
        for shifts in passes:
            # Every pass draws the same random numbers, and the backward pass computes each again in its turn.
            with torch.random.fork_rng(devices, enabled=shifts is not passes[-1], device_type=device.type):
                if torch.is_grad_enabled():
                    yield checkpoint(self._pass, arguments, shifts, plan, True, use_reentrant=False)
                else:
                    yield self._pass(arguments, shifts, plan, True)

    @torch.compiler.disable
    def forward(self, *args: Any, **kwargs: Any) -> Any:
        plan = self._plan((args, kwargs))
        passes = self._passes(plan.density)
        if len(passes) == 1:
            done = [self._pass((args, kwargs), passes[0], plan, False)]
        else:
            done = list(self._partial_passes((args, kwargs), passes, plan))
        result, first = done[0]

        def dense(name: str, tensor: torch.Tensor) -> torch.Tensor:
            if name not in first:
                return tensor
            form: Form = first[name][0]
            by_shift = {shift: phase for _, phases in reversed(done) for shift, phase in phases[name][1].items()}
            density = form.density(self._output_stride)
            wanted = list(itertools.product(*(range(0, n * s, s) for n, s in zip(density, self._output_stride))))
            if not by_shift.keys() >= set(wanted):
                raise EcaffeError(
                    f"cannot make {type(self.module).__name__} dense: its {name} has another stride in training "
                    "than in eval mode.\nMake the part that is the same in both dense."
                )
            return form.interleaved([by_shift[shift] for shift in wanted], density, self._maps)

        return outputs.mapped(result, dense)


def _whole_pair(name: str, value: Any) -> Pair:
    values = list(value) if isinstance(value, Sequence) else [value]
    if len(values) not in (1, 2) or not all(type(n) is int and n > 0 for n in values):
        raise EcaffeError(
            f"{name} is {value!r}. Give a whole number of 1 or more, or one for rows and one for columns."
        )
    return pair(values)


def densify(
    module: torch.nn.Module,
    output_stride: int | Pair = 8,
    *,
    method: str = "forward",
    maps: bool = False,
    phases_at_once: int | None = None,
    stride: int | Pair | None = None,
    channels_last: bool | None = None,
) -> Dense:
    """A module with the same parameter objects that predicts every `output_stride` pixels.

    Args:
        module: the original. It keeps working, and training either trains both.
        output_stride: one number, or rows and columns. It must divide the original's stride.
        method: the method to call, such as timm's "forward_features".
        maps: return tokens and channels-last outputs as batch x channels x rows x columns.
        phases_at_once: run so many phases at a time, to bound the memory.
        stride: a hint, where an error asks for it: the original's total stride.
        channels_last: a hint, where an error asks for it: whether the output's channels come last.

    Returns:
        A module that returns what the original does. With d = stride / output_stride, a map or a sequence of
        tokens has d times the rows and columns, and scores get two more axes of length d.

    Example:
        dense = ecaffe.torch.densify(backbone, output_stride=8)
        torch.allclose(dense(x)[..., ::4, ::4], backbone(x))
    """
    if not isinstance(module, torch.nn.Module):
        raise EcaffeError(f"densify was given a {type(module).__name__}. Give a torch.nn.Module.")
    if not callable(getattr(module, method, None)):
        raise EcaffeError(f"{type(module).__name__} has no method '{method}'.{did_you_mean(method, dir(module))}")
    if phases_at_once is not None and (type(phases_at_once) is not int or phases_at_once < 1):
        raise EcaffeError(f"phases_at_once is {phases_at_once!r}. Give a whole number of 1 or more.")
    return Dense(
        module,
        output_stride=_whole_pair("output_stride", output_stride),
        method=method,
        maps=maps,
        phases_at_once=phases_at_once,
        stride=None if stride is None else _whole_pair("stride", stride),
        channels_last=channels_last,
    )

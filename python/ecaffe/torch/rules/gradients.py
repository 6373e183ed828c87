"""Rules for what a module or a hook asks about a tensor's gradient."""

from dataclasses import replace
from typing import Any

import torch

from ecaffe.torch.phases.shifts import APART, Need, Shifts
from ecaffe.torch.phases.tensor import Phases
from ecaffe.torch.rules.calls import Call


def _like(x: Phases, gradient: torch.Tensor) -> Phases:
    """In a run that has just the phases of `x`, so that no operation on the gradient makes more."""
    shifts = Shifts([Need(APART, tuple(x.held))], x.run.shifts.aligned)
    run = replace(x.run, shifts=shifts, wants_gradients=False, obstacles={}, observer=None)
    return Phases(gradient, x.is_folded, replace(x.place, period=APART), run)


def register_hook(call: Call) -> Any:
    x = call.input
    hook = call.argument(1, "hook")
    # The hook must not hold x, whose values hold the hook.
    template = _like(x, torch.empty(x.values.shape, device="meta"))

    def on_phases(gradient: torch.Tensor) -> torch.Tensor | None:
        changed = hook(_like(template, gradient))
        if isinstance(changed, Phases):
            return changed.values.reshape(gradient.shape)
        return None if changed is None else changed.expand(template.count, *template.sizes).reshape(gradient.shape)

    return x.values.register_hook(on_phases)


def grad(call: Call) -> Any:
    if call.function is torch.autograd.grad:
        return backward(call)
    gradient = call.input.values.grad
    return None if gradient is None else _like(call.input, gradient)


def backward(call: Call) -> Any:
    raise call.run.refusal(
        f"{call.name} is asked of a tensor that holds {call.input.count} phases, as one from a hook does",
        "Compute the loss from ecaffe.torch.dense_of(tensor). For the tensor's own gradient, use "
        "tensor.retain_grad() and then dense_of(tensor.grad).",
    )


def of_the_values(call: Call) -> Any:
    result = call.on(call.input.values)
    return call.input if result is call.input.values else result


_OF_THE_VALUES = "_version grad_fn is_leaf requires_grad requires_grad_ retain_grad retains_grad"
RULES = {
    **dict.fromkeys(_OF_THE_VALUES.split(), of_the_values),
    "backward": backward,
    "grad": grad,
    "register_hook": register_hook,
}

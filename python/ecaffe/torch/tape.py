"""Records the PyTorch calls that one call of a dense module comes down to, and replays them without its Python."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import checkpoint
from torch.utils.weak import WeakIdKeyDictionary

from ecaffe.torch import rules
from ecaffe.torch.phases import Phases
from ecaffe.torch.trees import found_in, mapped, named_tensors, substituted

_MORE_FACTS = {"_base", "_is_view", "_set_grad_enabled", "is_inference", "is_leaf", "requires_grad", "storage_offset"}


@dataclass(frozen=True, slots=True)
class Slot:
    """Stands for a tensor that an earlier step has made."""

    number: int


@dataclass(slots=True)
class TapedCall:
    function: Callable[..., Any]
    args: list[Any]
    kwargs: dict[str, Any]
    direct: list[tuple[int, int]] | None  # the position and number of each slot, if none lies deeper
    writes: list[int]
    frees: list[int] = field(default_factory=list)


def ambient_state(device: str) -> tuple[Any, ...]:
    """What changes an operation without being one of its arguments."""
    casts = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.is_grad_enabled(), torch.is_inference_mode_enabled(), casts and torch.get_autocast_dtype(device)


@cache
def _is_tagged_as_value_dependent(name: str) -> bool:
    packet = getattr(torch.ops.aten, name, None) if name and not name.startswith("_") else None
    tags = {tag for form in packet.overloads() for tag in getattr(packet, form).tags} if packet else set()
    return torch.Tag.dynamic_output_shape in tags or name.startswith("unique")


def _shape_may_depend_on_values(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    tensors = found_in((args, kwargs))
    if name == "__getitem__":
        bounds = [bound for part in found_in(args, slice) for bound in (part.start, part.stop, part.step)]
        if found_in(bounds) or any(index.dtype in (torch.bool, torch.uint8) for index in tensors[1:]):
            return True
    is_a_size = any(x.dim() == 0 and not x.is_floating_point() for x in tensors) and not name.endswith("_")
    return is_a_size or (name == "where" and len(args) + len(kwargs) == 1) or _is_tagged_as_value_dependent(name)


def _is_in_turns() -> bool:
    """Checkpoints and partial passes keep memory and random numbers by means that no step shows."""
    frame: Any = sys._getframe()
    while frame and frame.f_code is not Recorder.record.__code__:
        if frame.f_globals is vars(checkpoint) or frame.f_code.co_name == "_partial_passes":
            return True
        frame = frame.f_back
    return False


class Tape:
    def __init__(self, steps: list[TapedCall], slots: int, result: Any, outputs: dict[str, Slot]) -> None:
        self._steps, self._slots, self._outputs = steps, slots, outputs
        self._result = mapped(result, lambda name, tensor: torch.empty(0) if name in outputs else tensor)
        last_steps = {}
        for step in steps:
            read = [slot.number for slot in found_in((step.args, step.kwargs), Slot)]
            last_steps.update(dict.fromkeys([*read, *step.writes], step))
        for number in last_steps.keys() - {slot.number for slot in outputs.values()}:
            last_steps[number].frees.append(number)

    def replay(self, inputs: list[torch.Tensor]) -> Any:
        values: list[Any] = inputs + [None] * (self._slots - len(inputs))
        for step in self._steps:
            if step.direct is None:
                args, kwargs = substituted((step.args, step.kwargs), lambda slot: values[slot.number], Slot)
            else:
                args, kwargs = step.args.copy(), step.kwargs
                for position, number in step.direct:
                    args[position] = values[number]
            made = step.function(*args, **kwargs)
            if type(made) is torch.Tensor:
                values[step.writes[0]] = made
            else:
                for number, tensor in zip(step.writes, found_in(made)):
                    values[number] = tensor
            for number in step.frees:
                values[number] = None
        outputs = self._outputs
        return mapped(self._result, lambda name, kept: values[outputs[name].number] if name in outputs else kept)


class Recorder(TorchFunctionMode):
    """The call that it records is a real one. If it cannot be replayed, `obstacle` says why."""

    def __init__(self, inputs: list[torch.Tensor], constants: list[torch.Tensor], device: str) -> None:
        super().__init__()
        self.obstacle = ""
        self._device, self._state = device, ambient_state(device)
        self._constants = {id(tensor) for tensor in constants}
        self._steps: list[TapedCall] = []
        self._slots = WeakIdKeyDictionary()
        self._count = 0
        for tensor in inputs:
            if tensor in self._slots or id(tensor) in self._constants:
                self.obstacle = "one tensor is given twice"
            self._new_slot(tensor)

    def _new_slot(self, tensor: torch.Tensor) -> int:
        self._slots[tensor] = Slot(self._count)
        self._count += 1
        return self._count - 1

    def _slot_of(self, tensor: torch.Tensor) -> Slot | torch.Tensor:
        if tensor not in self._slots and id(tensor) not in self._constants:
            self.obstacle = "a tensor comes from outside PyTorch's functions"
        return self._slots.get(tensor, tensor)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.obstacle:
            return function(*args, **kwargs)
        if Phases in types or found_in((args, kwargs), Phases):
            with self:  # the plain operations that its rule runs are what is recorded
                return Phases.apply_rule(function, args, kwargs)
        result, name = function(*args, **kwargs), rules.name_of(function)
        if name not in rules.FACTS and name not in _MORE_FACTS:
            self._add(function, name, args, kwargs, result)
        return result

    def _add(self, function: Any, name: str, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        made = found_in(result)
        if (result is not None and not made) or _shape_may_depend_on_values(name, args, kwargs):
            self.obstacle = f"what {name} gives depends on values"
        elif ambient_state(self._device) != self._state or _is_in_turns():
            self.obstacle = "a part runs under no_grad, autocast or checkpointing of its own"
        args, kwargs = substituted((list(args), kwargs), self._slot_of)
        direct = [(position, arg.number) for position, arg in enumerate(args) if isinstance(arg, Slot)]
        all_direct = len(direct) == len(found_in((args, kwargs), Slot))
        writes = [self._new_slot(tensor) for tensor in made]
        self._steps.append(TapedCall(function, args, kwargs, direct if all_direct else None, writes))

    def record(self, call: Callable[[], Any]) -> tuple[Any, Tape | None]:
        with self:
            result = call()
        found = {name: self._slot_of(tensor) for name, tensor in named_tensors(result).items()}
        outputs = {name: slot for name, slot in found.items() if isinstance(slot, Slot)}
        return result, None if self.obstacle else Tape(self._steps, self._count, result, outputs)

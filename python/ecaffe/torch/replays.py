"""Keeps a module's recordings, and chooses between replaying, recording and just running it."""

import dataclasses
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import torch

from ecaffe.torch.stand_ins import has_users_hooks
from ecaffe.torch.tape import Recorder, Tape, ambient_state
from ecaffe.torch.trees import Arguments, found_in
from ecaffe.torch.watch import Watch, random_state

_KEPT_SHAPES = 32
_KEPT_STATES = 3  # of one shape: training, eval, and one more
_TRIES = 3  # a first call may fill a cache, and so differ from the next
_RETRY_EVERY = 100
_PLAIN = (type(None), bool, int, float, str, torch.dtype, torch.device)


def _described(value: Any) -> tuple[Any, ...]:
    """Raises TypeError for what could change while it stays the same object."""
    if type(value) in (torch.Tensor, torch.nn.Parameter):
        return value.shape, value.stride(), value.dtype, value.device, value.requires_grad
    if type(value) in (list, tuple):
        return type(value), *map(_described, value)
    if type(value) is dict:
        return dict, *((key, _described(item)) for key, item in value.items())
    if isinstance(value, _PLAIN):
        return type(value), value
    raise TypeError


def _holds_only_plain_values(result: Any) -> bool:
    """Any other object would be handed out again by every replay."""
    if isinstance(result, dict):
        result = list(result.values())
    elif dataclasses.is_dataclass(result):
        result = [getattr(result, each.name) for each in dataclasses.fields(result)]
    if isinstance(result, list | tuple):
        return all(map(_holds_only_plain_values, result))
    return isinstance(result, (torch.Tensor, *_PLAIN))


@dataclass(frozen=True)
class Recording:
    module: torch.nn.Module
    watch: Watch
    tape: Tape
    note: Any  # what the call returned beside its result


@dataclass
class _Shelf:
    recordings: list[Recording] = field(default_factory=list)
    misses: int = 0  # calls since the last replay


def _has_global_hooks() -> bool:
    return has_users_hooks(_NO_PARTS)


_NO_PARTS = torch.nn.Module()


class Replays:
    def __init__(self) -> None:
        self._shelves: dict[Hashable, _Shelf] = {}

    def _shelf(self, key: Hashable) -> _Shelf:
        shelf = self._shelves.pop(key, None) or _Shelf()
        self._shelves[key] = shelf
        if len(self._shelves) > _KEPT_SHAPES:
            self._shelves.pop(list(self._shelves)[0], None)
        return shelf

    def call(
        self, module: torch.nn.Module, method: str, arguments: Arguments, run: Callable[[], tuple[Any, Any]]
    ) -> tuple[Any, Any]:
        """What `run` would return: a result that the module computes from the arguments, and a note on it."""
        inputs = found_in(arguments)
        try:
            key = _described(arguments), ambient_state(inputs[0].device.type)
        except (TypeError, IndexError):
            return run()
        if _has_global_hooks():
            return run()
        shelf = self._shelf(key)
        for recording in shelf.recordings:
            if recording.module is module and recording.watch.is_unchanged():
                shelf.misses = 0
                return recording.tape.replay(inputs), recording.note
        shelf.misses += 1
        if (shelf.misses > _TRIES and shelf.misses % _RETRY_EVERY) or has_users_hooks(module):
            return run()
        return self._record(shelf, module, Watch(module, method), inputs, run)

    def _record(
        self,
        shelf: _Shelf,
        module: torch.nn.Module,
        watch: Watch,
        inputs: list[torch.Tensor],
        run: Callable[[], tuple[Any, Any]],
    ) -> tuple[Any, Any]:
        notes, drawn = [], random_state()

        def result_alone() -> Any:
            result, note = run()
            notes.append(note)
            return result

        recorder = Recorder(inputs, watch.tensors, inputs[0].device.type)
        result, tape = recorder.record(result_alone)
        has_no_state = watch.is_complete and watch.is_unchanged() and drawn == random_state()
        if tape and has_no_state and _holds_only_plain_values(result):
            shelf.recordings = [Recording(module, watch, tape, notes[0]), *shelf.recordings][:_KEPT_STATES]
        return result, notes[0]

"""The one rule for files that a command writes: it replaces only its own earlier output.

A hidden list beside the outputs has each one's command and checksum. So a file that the user made, or has edited since,
is never replaced, and nor is another command's.
"""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from ecaffe import files
from ecaffe.errors import EcaffeError, listing
from ecaffe.files import AnyPath

LIST = ".ecaffe-outputs"
_WHOLE_FOLDER = (".", "")  # the name and checksum of the entry for a folder that is all one command's


class _Guard:
    def __init__(self, command: str, own: Iterable[Path]) -> None:
        self.command = command
        self.own = list(own)  # files and folders that need no check
        self._entries: dict[Path, set[tuple[str, str]]] = {}

    def entries(self, folder: Path) -> set[tuple[str, str]]:
        """Return the name and checksum of all that this command has written into a folder."""
        if folder not in self._entries:
            self._entries[folder] = set()
            lines = (folder / LIST).read_bytes().splitlines() if os.path.isfile(folder / LIST) else []
            for line in lines:
                with suppress(ValueError, TypeError):  # a line that a stop has cut short
                    command, name, checksum = json.loads(line)
                    if command == self.command:
                        self._entries[folder].add((name, checksum))
        return self._entries[folder]

    def add(self, folder: Path, entry: tuple[str, str]) -> None:
        if entry not in self.entries(folder):
            with (folder / LIST).open("a") as file:
                file.write(f"\n{json.dumps([self.command, *entry])}")
            self.entries(folder).add(entry)

    def _is_own(self, path: Path) -> bool:
        return any(path.is_relative_to(own) for own in self.own)

    def may_replace(self, path: Path) -> bool:
        if self._is_own(path) or not os.path.isfile(path) or not path.stat().st_size:
            return True
        return (path.name, files.content_digest(path).hex()) in self.entries(path.parent)

    def refusal(self, paths: list[AnyPath]) -> EcaffeError:
        others = f" The same holds for {listing(list(map(str, paths[1:])), most=3)}." if paths[1:] else ""
        return EcaffeError(
            f"{paths[0]}: it is there already, and is not as 'ecaffe {self.command}' wrote it, so it is left alone."
            f"{others} Choose another place for the output, or delete what is there."
        )

    def before_replacing(self, target: Path, content: Path) -> None:
        """The entry comes first, so that a stop in between leaves no output unlisted."""
        if not self.may_replace(target):
            raise self.refusal([target])
        if not self._is_own(target):
            self.add(target.parent, (target.name, files.content_digest(content).hex()))


_guard: ContextVar[_Guard | None] = ContextVar("guard", default=None)


@contextmanager
def of_command(command: str) -> Iterator[None]:
    """Hold every file that is written inside to the rule. A command within a command keeps the outer one's folders."""
    outer = _guard.get()
    guard = _Guard(command, outer.own if outer else ())
    token = _guard.set(guard)
    hook = files.before_replacing.set(guard.before_replacing)
    try:
        yield
    finally:
        files.before_replacing.reset(hook)
        _guard.reset(token)


def may_replace(path: AnyPath) -> bool:
    guard = _guard.get()
    return guard is None or guard.may_replace(files.real(path))


def require_free(paths: Iterable[AnyPath | None], inputs: Iterable[AnyPath | None] = ()) -> None:
    """Stop before anything is written, if one of the command's outputs would replace a file that it must not."""
    taken = {files.real(path) for path in inputs if path is not None}
    foreign = []
    for path in filter(None, paths):
        if files.real(path) in taken:
            raise EcaffeError(f"{path}: this output would replace another file of the command. Rename it.")
        taken.add(files.real(path))
        if not may_replace(path):
            foreign.append(path)
    guard = _guard.get()
    if guard and foreign:
        raise guard.refusal(foreign)


def own(path: AnyPath) -> None:
    """Exempt a file or a folder that is known to be ecaffe's, such as a run folder."""
    guard = _guard.get()
    if guard:
        guard.own.append(files.real(path))


def claim_folder(folder: Path, patterns: Iterable[str], is_own: bool = False) -> None:
    """Take a folder for a command that writes many files over a long time, under names that match the `patterns`.

    The first time, none may be there. `is_own` says that the command is known to have worked here before.
    """
    guard = _guard.get()
    if guard is None:
        return
    real = files.real(folder)
    if not is_own and _WHOLE_FOLDER not in guard.entries(real):
        present: list[AnyPath] = [path for pattern in patterns for path in sorted(folder.glob(pattern))]
        if present:
            raise guard.refusal(present)
    own(folder)
    if not is_own:
        real.mkdir(parents=True, exist_ok=True)
        guard.add(real, _WHOLE_FOLDER)

"""Reading files as people save them, and writing files so that a failure loses nothing."""

import errno
import hashlib
import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from ecaffe.errors import EcaffeError

AnyPath = str | os.PathLike[str]
Progress = Callable[[str, int, int], None]  # what is being done, how much of it is done, and of how much

# Is called with a file and its new content. `outputs` sets it while a command runs.
before_replacing: ContextVar[Callable[[Path, Path], None] | None] = ContextVar("before_replacing", default=None)

_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def quietly(what: str, done: int, total: int) -> None:
    """No progress is shown."""


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:,.1f} h"


def _at_most(file: BinaryIO, count: int) -> bytes:
    """For a pipe, which has no size. One read would reserve the whole count."""
    data = bytearray()
    while len(data) < count and (part := file.read(2**20)):
        data += part
    return bytes(data)


def read_bytes(path: AnyPath, what: str, limit: int) -> bytes:
    """The content of a file that should be `what`, such as "a prototxt", of up to `limit` bytes."""
    if "\0" in os.fspath(path):  # as where a solver names its net "nets\0ld"
        raise EcaffeError(f"{os.fspath(path)!r}: no path has a zero byte. In a prototxt, double any '\\'.")
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > limit else _at_most(file, limit + 1) if not size else file.read(size)
    except OSError as error:
        raise EcaffeError(f"{path}: cannot read it: {error.strerror}. Give the path of {what}.") from None
    if max(size, len(data)) > limit:
        raise EcaffeError(f"{path}: larger than the limit of {limit / 2**20:.0f} MB for {what}. Are two files swapped?")
    if not data:
        raise EcaffeError(f"{path}: the file is empty, and should be {what}. Copy or download it again.")
    if data.startswith(b"version https://git-lfs"):
        raise EcaffeError(f"{path}: this is a Git LFS pointer, not {what}. Run 'git lfs pull' to fetch it.")
    if data[:200].lstrip().lower().startswith((b"<!doctype html", b"<html")):
        raise EcaffeError(f"{path}: this is a web page, not {what}. Download the raw file.")
    return data


def read_text(path: AnyPath, what: str, limit: int) -> str:
    """Read text in UTF-8, -16 or -32, with plain line ends. Bytes of other encodings become surrogates."""
    data = read_bytes(path, what, limit)
    try:
        # A statistical detector misreads short files, such as a list of three class names.
        text = data.decode(json.detect_encoding(data), "surrogateescape")
    except UnicodeDecodeError:
        raise EcaffeError(f"{path}: it is cut off, or is a binary file and not {what}. Save it as UTF-8.") from None
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a")  # the end-of-file mark of DOS tools


def printable(text: str) -> str:
    """With control codes, and the bytes of another encoding, spelled out. Line ends and tabs stay."""
    return _UNPRINTABLE.sub(lambda match: f"\\x{ord(match[0]) & 0xFF:02x}", text)


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]


def content_digest(path: AnyPath, algorithm: str = "sha256") -> bytes:
    total = hashlib.new(algorithm, usedforsecurity=False)
    with open(path, "rb") as file:
        while chunk := file.read(2**20):
            total.update(chunk)
    return total.digest()


def real(path: AnyPath) -> Path:
    """Without links. Path.resolve() raises a RuntimeError on a loop of them."""
    return Path(os.path.realpath(path))


def without_folders(text: str, paths: Iterable[AnyPath]) -> str:
    """Leave out of a text where these files and folders lie on this machine."""
    parents = {parent for path in paths for parent in (Path(os.path.abspath(path)).parent, real(path).parent)}
    for parent in sorted(map(str, parents), key=len, reverse=True):
        if parent != os.sep:
            text = text.replace(f"{parent}{os.sep}", "")
    return text


def require_room(path: Path, count: int) -> None:
    if shutil.disk_usage(path.parent).free < count:
        raise OSError(errno.ENOSPC, f"it needs {count / 1e9:.1f} GB, and the disk has less")


@contextmanager
def replacing(path: AnyPath) -> Iterator[Path]:
    """Yield a temporary name beside `path`, which takes its place once it is whole and on disk."""
    target = Path(path)
    partial = None
    try:
        if target.exists() and not target.is_file() and not target.is_dir():
            yield target  # a device or a pipe cannot be replaced
            return
        target = real(target)
        partial = target.parent / f".partial-{os.getpid()}{target.suffix}"
        target.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        check = before_replacing.get()
        if check:
            check(target, partial)
        partial.replace(target)
    except FileExistsError as error:
        raise EcaffeError(f"{path}: cannot write it: {error.filename} is not a folder. Choose another path.") from None
    except OSError as error:
        raise EcaffeError(
            f"{path}: cannot write it: {error.strerror or error}. Free some space or choose another path."
        ) from None
    finally:
        if partial:
            with suppress(OSError):
                partial.unlink()


def copy(source: AnyPath, target: AnyPath) -> None:
    with replacing(target) as partial:
        shutil.copyfile(source, partial)


def write(path: AnyPath, content: str | bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content.encode("utf-8", "surrogateescape") if isinstance(content, str) else content)

"""Downloads that resume and are checked, and archives that unpack inside their folder only."""

import http.client
import re
import shutil
import tarfile
import urllib.error
import urllib.request
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ecaffe.errors import EcaffeError
from ecaffe.files import content_digest, real

_CHUNK = 2**20
_ATTEMPTS = 3


@dataclass(frozen=True)
class Download:
    url: str
    checksum: str | None = None  # as ALGORITHM:HEX, where one is known


def _continue(url: str, partial: Path, progress: Callable[[int, int], None]) -> None:
    have = partial.stat().st_size if partial.exists() else 0
    try:
        reply = urllib.request.urlopen(urllib.request.Request(url, headers={"Range": f"bytes={have}-"}), timeout=60)
    except urllib.error.HTTPError as error:
        if error.code == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE and have:
            return  # nothing is left to fetch
        raise
    with reply, partial.open("ab" if reply.status == http.HTTPStatus.PARTIAL_CONTENT else "wb") as file:
        total = file.tell() + int(reply.headers.get("Content-Length") or 0)
        while chunk := reply.read1(_CHUNK):
            file.write(chunk)
            progress(file.tell() // _CHUNK, max(total, file.tell()) // _CHUNK)
        if file.tell() < total:
            raise http.client.IncompleteRead(b"")


def _matches(path: Path, checksum: str) -> bool:
    algorithm, _, wanted = checksum.partition(":")
    return content_digest(path, algorithm).hex() == wanted.lower()


def _is_web_page(path: Path) -> bool:
    with path.open("rb") as file:
        return re.match(rb"(\xef\xbb\xbf)?\s*<(!doctype|!--|html|head|body|\?xml)", file.read(1024).lower()) is not None


def fetch(source: Download, target: Path, advice: str, progress: Callable[[int, int], None]) -> Path:
    """`target` appears only when it is whole and checked. `advice` says how to do without the download."""
    partial = target.with_name(target.name + ".partial")
    if target.is_file() and _is_web_page(target):  # 0.1.0 kept those
        target.unlink()
    for attempt in range(1, _ATTEMPTS + 1):
        if target.exists():
            break
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            _continue(source.url, partial, progress)
            if _is_web_page(partial):
                partial.unlink()
                raise EcaffeError(f"{source.url}: the server sent a web page in place of the file. {advice}")
            if source.checksum and not _matches(partial, source.checksum):
                partial.unlink()
                raise EcaffeError(f"{source.url}: the download does not have the checksum {source.checksum}. {advice}")
            partial.replace(target)
        except (OSError, ValueError, http.client.HTTPException) as error:
            if attempt == _ATTEMPTS:
                raise EcaffeError(
                    f"{source.url}: the download failed ({error}). Run again to resume it. {advice}"
                ) from None
    return target


def unpack(archive: Path, folder: Path) -> Path:
    """Plain files only. `folder` appears when all are there."""
    if folder.exists():
        return folder
    partial = real(folder.with_name(folder.name + ".partial"))
    try:
        partial.mkdir(parents=True, exist_ok=True)
        with tarfile.open(archive, "r|*") as members:
            for member in members:
                target = real(partial / member.name)
                if not target.is_relative_to(partial):
                    raise EcaffeError(
                        f"{archive}: '{member.name}' would land outside its folder. Do not use this archive."
                    )
                if member.isfile() and (content := members.extractfile(member)):
                    target.parent.mkdir(parents=True, exist_ok=True)
                    with target.open("wb") as file:
                        shutil.copyfileobj(content, file)
        partial.rename(folder)
    except (OSError, EOFError, TypeError, ValueError, tarfile.TarError) as error:  # all come from damaged headers
        raise EcaffeError(
            f"{archive}: cannot unpack it ({error}). Check the disk, or delete it and run again."
        ) from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return folder

"""JSON files, read as plain values or into the dataclass that describes them."""

import json
from functools import cache
from typing import Any, TypeVar

import pydantic

from ecaffe import files
from ecaffe.errors import EcaffeError

Kind = TypeVar("Kind")

_adapter: Any = cache(pydantic.TypeAdapter)


def checked(kind: type[Kind], values: Any) -> Kind:
    """Build a dataclass from plain values. Raises ValueError if they do not fit its annotations."""
    return _adapter(kind).validate_python(values)  # type: ignore[no-any-return]


def read(path: files.AnyPath, kind: type[Kind], what: str, advice: str, limit: int = 2**24) -> Kind:
    """Read a file that should be `what`, such as "a run's net.json". `advice` says how to mend a damaged one."""
    try:
        return checked(kind, json.loads(files.read_text(path, what, limit)))
    except (ValueError, RecursionError):
        raise EcaffeError(f"{path}: it is cut off, or not {what}. {advice}") from None


def write(path: files.AnyPath, values: Any, indent: int | None = 2) -> None:
    files.write(path, json.dumps(values, indent=indent) + "\n")

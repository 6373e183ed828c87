"""What a net keeps beside its layers: its preprocessing, its classes, and how its images are read."""

from typing import Any, Protocol

Record = dict[str, Any]  # as JSON holds it
Records = dict[str, Record]


class Described(Protocol):
    """A net of either engine."""

    source: str  # for messages
    records: Records

"""net.json: what a PyTorch run's net is, beside its backbone."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from ecaffe import files
from ecaffe.errors import EcaffeError
from ecaffe.records import Records


@dataclass(frozen=True)
class Description:
    task: str
    outputs: int
    stride: int  # the backbone's own
    output_stride: int  # of the map that the head reads
    crop: int  # that it was trained on
    frozen: bool  # then the head reads pixel features
    centre: float  # the pixel on which the backbone's first cell sits
    longest: int | None  # larger images are shrunk to this
    records: Records

    def write(self, path: Path) -> None:
        files.write(path, json.dumps(asdict(self), indent=2) + "\n")

    @classmethod
    def read(cls, path: Path) -> "Description":
        try:
            found = cls(**json.loads(files.decode(files.read_bytes(path, "a run's net.json", 2**24))))
            counts = (found.outputs, found.stride, found.output_stride, found.crop, found.longest or 1)
            has_records = all(isinstance(record, dict) for record in found.records.values())
            if has_records and all(type(n) is int and n > 0 for n in counts) and abs(found.centre) < 2**16:
                return found
        except (ValueError, TypeError, AttributeError, RecursionError):
            pass
        raise EcaffeError(f"{path}: it is cut off, or not a run's net.json. Copy it back from as-last-run/.")

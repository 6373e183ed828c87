"""net.json: what a PyTorch run's net is, beside its backbone."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated

from pydantic import Field, NonNegativeInt, PositiveInt

from ecaffe import json_files
from ecaffe.geometry import Size
from ecaffe.records import Records
from ecaffe.tasks.model import void_label
from ecaffe.tasks.segment.scale import Scale


@dataclass(frozen=True)
class Description:
    task: str
    outputs: PositiveInt
    stride: PositiveInt  # the backbone's own
    output_stride: PositiveInt  # of the feature map that the head reads
    crop: PositiveInt  # that it was trained on
    frozen: bool  # then the head reads pixel features
    centre: Annotated[float, Field(gt=-(2**16), lt=2**16)]  # the pixel on which the backbone's first position lies
    longest: PositiveInt | None  # larger images are shrunk to this
    records: Records
    trained_scale: Scale | None = None
    hidden: NonNegativeInt = 0  # the width of a pixel classifier's first layer; 0 for a linear head
    bands: PositiveInt = 3
    guide: bool = True  # whether the image guides the upsampling of a frozen backbone's features
    image_size: Size | None = None  # of the largest training image, as a pixel classifier saw it
    asks_library: bool = False  # for the backbone's feature map; else it is the last one that a trial finds

    @property
    def scale(self) -> Scale:
        return self.trained_scale or Scale(self.longest or 0)

    @property
    def void(self) -> int | None:
        """The output that keeps the ignored label's place, if there is one."""
        label = void_label(self.records)
        return label if label in range(self.outputs) else None

    def write(self, path: Path) -> None:
        json_files.write(path, asdict(self))

    @classmethod
    def read(cls, path: Path) -> "Description":
        return json_files.read(path, cls, "a run's net.json", "Copy it back from as-last-run/.")

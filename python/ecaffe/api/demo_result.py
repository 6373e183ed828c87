"""What the demo has made."""

from dataclasses import dataclass
from pathlib import Path

from ecaffe.comparison.results import Comparison
from ecaffe.equivalence import Verification


@dataclass
class Demo:
    pretrained: bool
    verification: Verification | None  # None without Caffe
    comparison: Comparison | None
    files: dict[str, Path]

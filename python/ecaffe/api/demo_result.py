"""What the demo has made."""

from dataclasses import dataclass
from pathlib import Path

from ecaffe.equivalence import Verification
from ecaffe.training.comparison.results import Comparison


@dataclass
class Demo:
    pretrained: bool
    verification: Verification | None  # None without Caffe
    comparison: Comparison | None
    files: dict[str, Path]

"""The report of a check of equivalence, which both engines give."""

import math
from dataclasses import dataclass, field

from ecaffe.geometry import Size, size_text

TOLERANCE = 1e-4  # of each blob's range, in float32


@dataclass
class BlobCheck:
    layer: str
    blob: str
    original: list[int]
    dense: list[int]
    est: list[int]
    error: float = 0.0  # the largest difference, as a share of the blob's range
    lattice_positions: int = 0
    shifted_positions: int = 0
    constant: bool = False


@dataclass
class Verification:
    """What `verify` found. It is true if the nets are equivalent, but for upsamplers that the dense net replaces."""

    size: Size
    blobs: list[BlobCheck] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    layer: str | None = None  # the first that differs
    difference: str | None = None
    undecided: bool = False  # nothing differs, but `difference` names what could not be compared
    # Where the dense net replaces upsamplers: by what share of its range its output then differs from the original's.
    output_difference: float | None = None

    @property
    def ok(self) -> bool:
        return self.difference is None

    def __bool__(self) -> bool:
        return self.ok

    @property
    def error(self) -> float:
        return max((check.error for check in self.blobs), default=0.0)

    def summary(self) -> str:
        if self.undecided:
            return f"NOT shown to be equivalent: {self.difference}"
        if not self.ok:
            where = f"the first layer that differs is '{self.layer}': " if self.layer else ""
            return f"NOT equivalent: {where}{self.difference}"
        lattice, shifted = (sum(getattr(c, f"{kind}_positions") for c in self.blobs) for kind in ("lattice", "shifted"))
        found = (
            f"equivalent at {size_text(self.size)}: {len(self.blobs)} blobs, {lattice:,} positions on the original's "
            f"lattice and {shifted:,} on shifted input; largest error {self.error:.1e} of a blob's range"
        )
        if self.output_difference is None or self.output_difference <= TOLERANCE:
            return found
        gap = (
            "lies on other positions than"
            if math.isinf(self.output_difference)
            else f"differs by up to {self.output_difference:.2g} of its range from"
        )
        return f"the OUTPUT {gap} the original's, as upsamplers are replaced; the layers around them are {found}"

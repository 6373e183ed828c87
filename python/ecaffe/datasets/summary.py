"""What was read of a data set, for its user to check."""

from dataclasses import dataclass, field
from pathlib import Path

from ecaffe import files


@dataclass
class DataSummary:
    layout: str = ""
    train: int = 0  # images
    val: int = 0
    pictures: str = ""  # their type, bands and range
    classes: list[str] = field(default_factory=list)
    shares: list[float] = field(default_factory=list)  # of the training pixels or images, in percent
    void: int | None = None
    void_share: float = 0.0
    val_is_chosen: bool = False  # by ecaffe, as the set has no val split
    contact_sheet: Path | None = None
    notes: list[str] = field(default_factory=list)

    def text(self) -> str:
        lines = [f"layout: {self.layout}", f"splits: {self.train:,} to train on, {self.val:,} to score"]
        lines.append(f"images: {self.pictures}")
        labels = [label for label, share in enumerate(self.shares) if share or label != self.void]
        if self.classes:
            lines.append(f"classes: {len(labels)}, with their shares of the training set")
        width = min(max(map(len, self.classes), default=0), 40)
        for label in labels:
            lines.append(f"  {label:3} {self.classes[label]:{width}} {self.shares[label]:6.2f}%")
        if self.shares:
            which = "" if self.void is None else f"label {self.void}, "
            lines.append(f"void: {which}{self.void_share:.2f}%" if which or self.void_share else "void: none")
        if self.contact_sheet:
            lines.append(f"contact sheet: {self.contact_sheet}")
        return "\n".join(map(files.printable, lines))

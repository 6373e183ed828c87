"""What the verbs' arguments and results have in common."""

from dataclasses import dataclass, field
from pathlib import Path

from ecaffe.api.configs.options import Config, band_numbers
from ecaffe.api.configs.shared import BandOptions, FaceOptions, LabelOptions, LayoutOptions, Names, VoidOption
from ecaffe.datasets.layouts.layout import Choices
from ecaffe.files import AnyPath
from ecaffe.records import Record
from ecaffe.tasks.task import Source


@dataclass
class Written:
    """The files that a verb wrote, and what its user should know."""

    net: Path | None = None
    weights: Path | None = None
    notes: list[str] = field(default_factory=list)
    outputs: dict[str, list[int]] = field(default_factory=dict)  # the net's, with their shapes


def names(given: Names) -> list[str]:
    """Return the names in a list or a string, either of which may part them by commas."""
    text = given if isinstance(given, str) else ",".join(given)
    return [name.strip() for name in text.split(",") if name.strip()]


def bands_of(config: BandOptions) -> tuple[int, ...]:
    return band_numbers(config.bands)


def label_flags(config: Config) -> Record:
    """Return the given options that say what a data set's labels are. Each is for one task only."""
    flags: Record = {}
    for group in (VoidOption, LabelOptions, FaceOptions):
        if isinstance(config, group):
            flags |= config.given(group)
    return flags


def layout_flags(config: LayoutOptions) -> dict[str, str]:
    return {name: str(value) for name, value in config.given(LayoutOptions).items()}


def source_of(folder: AnyPath, config: LayoutOptions, split: str = "val") -> Source:
    bands = bands_of(config) if isinstance(config, BandOptions) else ()
    choices = Choices(split=split).given(layout_flags(config))
    return Source(folder, bands=bands, choices=choices, **label_flags(config))

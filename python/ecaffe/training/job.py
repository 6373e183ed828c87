"""A task and its labelled data, as one or more runs train on them."""

import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from ecaffe import files
from ecaffe.datasets import blocks, splits
from ecaffe.datasets.data_set import DataSet
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath, Progress
from ecaffe.records import Record, Records
from ecaffe.tasks.sampling import Sampling
from ecaffe.tasks.task import SomeTask, Source
from ecaffe.training import migrations, stored_data, unseen
from ecaffe.training.hyperparameters import Hyperparameters
from ecaffe.training.run import Run
from ecaffe.training.stored_data import StoredData

_USUAL_SHARE = 0.1
_FEWEST_FOR_HOLDING_OUT = 20  # training images


def held_out_count(share: float | None, task: SomeTask, image_count: int) -> int:
    """Return how many of the training images validate. A `share` of None asks for the default."""
    if share is None:
        if image_count < _FEWEST_FOR_HOLDING_OUT:
            return 0
        return min(round(_USUAL_SHARE * image_count), task.most_held_out)
    count = math.ceil(round(share * image_count, 6))
    if count >= image_count:
        raise EcaffeError(f"--hold-out is {share}. Give a share from 0 that leaves some of the {image_count} images.")
    return count


@dataclass
class Job:
    task: SomeTask
    data: DataSet
    folder: AnyPath  # the data's
    progress: Progress
    stored: StoredData | None = None  # None for a rehearsal, which is never resumed
    held_out: list[int] = field(default_factory=list)  # the indices of the training images that validate
    validate_every: int | None = None  # steps
    on_accepted: Callable[[Run], None] = lambda run: None
    _stored_in: Run | None = field(default=None, init=False)

    @classmethod
    def open(cls, task: SomeTask, source: Source, first: Run, progress: Progress) -> "Job":
        """Read a data set, or take it from `first`, the first of the runs that train on it."""
        stored = stored_data.read(first) if first.is_started else None
        data = stored_data.restore(first, stored, task, source) if stored else None
        if data:
            return cls(task, data, source.folder, progress, stored)
        if first.is_started:
            record = first.record()
            then = migrations.source_to_train(source, first.folder, record.settings, record.first_format)
            data = migrations.recover_data(task, then, record.settings, record.contents, bool(stored), progress)
        else:
            data = task.open(source, progress)
        return cls(task, data, source.folder, progress, stored_data.describe(task, source, data, first))

    def hold_out(self, count: int, first: Run) -> None:
        """Choose so many training images to validate on. A run keeps those that it began with."""
        if first.is_started and first.settings()["held_out"] == count:
            self.held_out = blocks.in_ranges(first.settings()["held_out_ranges"], len(self.data.train))
        elif count:
            self.held_out = blocks.choose(self.data.train, count, partial(self.task.classes_in, self.data))

    def note(self, text: str) -> None:
        if text not in self.data.notes:
            self.data.notes.append(text)

    def announce(self, run: Run) -> None:
        self.on_accepted(run)

    def store(self, run: Run) -> None:
        if not self.stored:
            return
        if not stored_data.is_in(run, self.stored):
            stored_data.write(run, self.stored, self.data, self.progress, copy_from=self._stored_in)
        self._stored_in = run

    def records(self) -> Records:
        """Return what a net that is trained on this data keeps of it."""
        records = {self.task.name: self.task.record(self.data), "pictures": self.data.pixel_scale.record()}
        records["split"] = unseen.split_record(self.data)
        return {name: record for name, record in records.items() if record}

    def settings(self) -> Record:
        return {
            "task": self.task.name,
            **self.task.record(self.data),
            "pictures": len(self.data.train),
            "names": splits.names_digest(self.data.train),
            "held_out": len(self.held_out),
            "held_out_ranges": blocks.as_ranges(self.held_out),
        }

    def digest(self, split: str) -> str:
        """Return a digest of the images and labels of 'train' or 'val'."""
        if self.stored:
            return self.stored.splits[split].digest
        return splits.content_digest(self.data.train if split == "train" else self.data.val)

    def contents(self) -> dict[str, str]:
        pixel_scale = json.dumps(self.data.pixel_scale.record())
        return {"training images or labels": self.digest("train"), "bands or their range": files.digest(pixel_scale)}

    def for_this_data(self, sampling: Sampling) -> Sampling:
        """Add all that a data layer needs to open this data again."""
        folder = os.path.abspath(self.folder)
        held_out = blocks.as_ranges(self.held_out) or 0
        sampling = replace(sampling, data=folder, pictures=self.data.pixel_scale.record(), hold_out=held_out)
        return self.task.sampling(self.data, sampling)

    def sampling(self, params: Hyperparameters, preprocessing: Record) -> Sampling:
        common = Sampling(
            data="",
            batch=params.batch,
            crop=params.crop,
            flip=params.flip,
            seed=params.seed,
            preprocessing=preprocessing,
            colour=params.colour,
            rotate=params.rotate,
        )
        return self.task.with_augmentation(self.for_this_data(common))

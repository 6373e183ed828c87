"""A task and its data, as one or more runs train on them."""

import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from ecaffe import files
from ecaffe.datasets import splits
from ecaffe.datasets.data_set import DataSet
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath, Progress
from ecaffe.records import Record, Records
from ecaffe.tasks.sampling import Sampling
from ecaffe.tasks.task import SomeTask
from ecaffe.training.recipe import Recipe
from ecaffe.training.run import Run

_USUAL_SHARE = 0.1
_FEWEST_FOR_HOLDING_OUT = 20  # training images


def held_out_count(share: float | None, task: SomeTask, images: int) -> int:
    """How many of the training images validate; None asks for the default."""
    if share is None:
        return min(round(_USUAL_SHARE * images), task.most_held_out) if images >= _FEWEST_FOR_HOLDING_OUT else 0
    if not 0 <= share < 1 or (count := math.ceil(round(share * images, 6))) >= images:
        raise EcaffeError(f"--hold-out is {share}. Give a share from 0 that leaves some of the {images} images.")
    return count


@dataclass
class Job:
    task: SomeTask
    data: DataSet
    folder: AnyPath  # the data's
    progress: Progress
    held_out: int = 0  # of the training images
    validate_every: int | None = None  # steps
    before_steps: Callable[[Run], None] = lambda run: None

    def note(self, text: str) -> None:
        if text not in self.data.notes:
            self.data.notes.append(text)

    def records(self) -> Records:
        """What a net that is trained on this data keeps of it."""
        both = {self.task.name: self.task.record(self.data), "pictures": self.data.pixel_scale.record()}
        return {name: record for name, record in both.items() if record}

    def settings(self) -> Record:
        return {
            "task": self.task.name,
            **self.task.record(self.data),
            "pictures": len(self.data.train),
            "names": files.digest("\n".join(item[0].name for item in self.data.train)),
            "held_out": self.held_out,
        }

    @cached_property
    def contents(self) -> dict[str, str]:
        contents = {"training pictures or labels": splits.content_digest(self.data.train)}
        if pixel_scale := self.data.pixel_scale.record():
            contents["bands or their range"] = files.digest(json.dumps(pixel_scale))
        return contents

    def for_this_data(self, sampling: Sampling) -> Sampling:
        folder, pixel_scale = os.path.abspath(self.folder), self.data.pixel_scale.record()
        return self.task.sampling(
            self.data, replace(sampling, data=folder, pictures=pixel_scale, hold_out=self.held_out)
        )

    def sampling(self, recipe: Recipe, preprocessing: Record) -> Sampling:
        common = Sampling(
            data="",
            batch=recipe.batch,
            crop=recipe.crop,
            flip=True,
            seed=recipe.seed,
            preprocessing=preprocessing,
            colour=recipe.colour,
            rotate=recipe.rotate,
        )
        return self.task.for_recipe(self.for_this_data(common))

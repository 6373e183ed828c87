"""A segmenter from a few labels: a two-layer head on a frozen backbone's pixel features and a filter bank."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from ecaffe import json_files, ranks
from ecaffe.datasets import blocks
from ecaffe.datasets.data_set import DataSet, holding_out
from ecaffe.geometry import shrunk_size
from ecaffe.images import decoding
from ecaffe.records import Record
from ecaffe.tasks.sampling import Batch
from ecaffe.tasks.segment.scale import Scale
from ecaffe.torch.inference.description import Description
from ecaffe.torch.inference.model import TorchModel
from ecaffe.torch.inference.net import Net, head_of, write_tensors
from ecaffe.torch.pixel_features.last_map import Backbone
from ecaffe.torch.pixel_features.module import checked_density
from ecaffe.torch.training import class_shares, cross_validation
from ecaffe.torch.training.feature_store import FOLDER, statistics
from ecaffe.torch.training.method import TorchMethod
from ecaffe.torch.training.pixel_samples import Batches, Sample, SampleStore, is_scribbled
from ecaffe.torch.training.trainer import NetTrainer
from ecaffe.training.method import Schedule, Trainer
from ecaffe.training.run import Run

HIDDEN = 64
_SCORES = "cross-validation.json"
_MOST_IMAGES_TO_CHOOSE_ON = 19  # with more, trying every candidate takes long
_PIXELS_FOR_SHARES = 20_000
_AS_GOOD = 0.25  # points of mean IoU
_USUAL_LEAD = 2  # points; on spare images, the usual candidate did so much better than cross-validation had said


@dataclass(frozen=True)
class Candidate:
    """One way to compute pixel features."""

    has_phases: bool
    guide: bool


CANDIDATES = (  # the cheapest first
    Candidate(has_phases=False, guide=False),
    Candidate(has_phases=True, guide=False),
    Candidate(has_phases=True, guide=True),
)
USUAL = CANDIDATES[-1]


def _name_of(description: Description) -> str:
    passes = (description.stride // description.output_stride) ** 2
    return f"{passes} {'pass' if passes == 1 else 'passes'} {'with' if description.guide else 'without'} the guide"


def cheapest_of_the_best(scores: dict[str, float]) -> str:
    """The scores are in the order of CANDIDATES."""
    expected = scores | {list(scores)[-1]: min(list(scores.values())[-1] + _USUAL_LEAD, 100)}
    return next(name for name, score in expected.items() if score >= max(expected.values()) - _AS_GOOD)


class _Trainer(NetTrainer):
    def __init__(self, method: "PixelClassifier", run: Run, steps: int, net: Net, sample: Sample) -> None:
        model = TorchModel(net, str(run.folder), method.precision, keeps_feature_maps=True)
        super().__init__(method.inputs, run, steps, model, method.precision)
        self._method = method
        self._sample = sample
        self._batches = Batches(sample, net.description.bands)

    def batch(self, number: int) -> Batch:
        values, labels = self._batches.draw(self.params.batch, np.random.default_rng([self.params.seed, 3, number]))
        return values, labels.reshape(1, 1, -1, 1).astype(np.float32)

    def logits(self, inputs: torch.Tensor) -> list[torch.Tensor]:
        return [self.net.head(inputs).T[None, :, :, None]]

    @torch.no_grad()
    def _logit_shift(self) -> torch.Tensor:
        head = self.net.head
        rng = np.random.default_rng([self.params.seed, 5])
        _, labels = self._batches.draw(_PIXELS_FOR_SHARES, rng)
        trained_shares = np.bincount(labels, minlength=self.net.description.outputs) / len(labels)
        pixels = torch.from_numpy(rng.permutation(self._sample.anywhere)[:_PIXELS_FOR_SHARES])
        logits = head(pixels.to(head.mean))
        return class_shares.logit_shift(logits, logits.new_tensor(trained_shares))

    def write_weights(self, path: Path) -> None:
        tensors = self.net.tensors()
        if is_scribbled(self._method.inputs.data) and not self.params.class_weights:
            tensors["head.scores.bias"] = tensors["head.scores.bias"] + self._logit_shift()
        write_tensors(path, tensors)

    def write_result(self) -> list[Path]:
        description = self.net.description
        known = self.settings["candidates"].get(_name_of(description))
        by_class = known or self._method.cross_validated(description, self.net.channels, self._sample)
        json_files.write(self.run.folder / _SCORES, {"iou": by_class})
        return [*super().write_result(), self.run.folder / _SCORES]


class PixelClassifier(TorchMethod):
    cache = FOLDER

    @property
    def _data(self) -> DataSet:
        return holding_out(self.inputs.data, self.inputs.held_out)

    def _described(self, backbone: Backbone, candidate: Candidate) -> Description:
        longest = self.params.longest or 0
        sizes = [decoding.size_of(item[0]) for item in self.inputs.data.train]
        density = checked_density(backbone, None) if candidate.has_phases else 1
        output_stride = self.params.output_stride or backbone.stride[0] // density
        scale = Scale.of_whole_images(sizes, longest)
        return replace(
            self.description(backbone, output_stride, backbone.first_as_trained, scale),
            hidden=HIDDEN,
            bands=self.inputs.data.pixel_scale.count,
            guide=candidate.guide,
            image_size=shrunk_size(max(sizes, key=max), longest),
        )

    def _candidates(self, backbone: Backbone) -> list[Description]:
        usual = self._described(backbone, USUAL)
        # Scribbles lie inside their objects, and so cannot tell whose outlines are best.
        if is_scribbled(self._data) or not 2 <= len(self._data.train) <= _MOST_IMAGES_TO_CHOOSE_ON:
            return [usual]
        return [self._described(backbone, candidate) for candidate in CANDIDATES]

    def _store(self, run: Run, nets: dict[str, Net]) -> SampleStore:
        key = " ".join(self.contents.values())
        return SampleStore(self._data, run.folder / FOLDER, nets, key, self.params.seed, self.precision)

    def cross_validated(self, description: Description, channels: int, sample: Sample) -> list[float | None]:
        torch.manual_seed(self.params.seed)
        head = head_of(description, channels).to(self.device)
        order = blocks.in_order(self._data.train)
        return cross_validation.class_scores(head, sample, order, description, self.params)

    def _scores_of(self, run: Run, nets: dict[str, Net]) -> dict[str, list[float | None]]:
        progress = self.inputs.progress
        store = self._store(run, nets)
        file_names = []
        for index in range(len(self._data.train)):
            file_names.append(store.compute(index))
            progress("computing features", index + 1, len(self._data.train))
        found = {}
        for name, net in nets.items():
            found[name] = self.cross_validated(net.description, net.channels, store.sample(file_names, name))
            progress("choosing the features", len(found), len(nets))
        return found

    def new_net(self, run: Run, backbone: Backbone) -> tuple[Net, Record]:
        nets = {_name_of(each): Net(self.start.pretrained, backbone, each) for each in self._candidates(backbone)}
        scores = self._scores_of(run, nets) if len(nets) > 1 else {}
        scores = {name: by_class for name, by_class in scores.items() if by_class}
        means = {name: cross_validation.mean_of(by_class) for name, by_class in scores.items()}
        return nets[cheapest_of_the_best(means) if means else list(nets)[-1]], {"hidden": HIDDEN, "candidates": scores}

    def head_factor(self) -> float:
        return 1

    def trainer(self, run: Run, schedule: Schedule) -> Trainer:
        net = self.net_of(run)
        name = _name_of(net.description)
        store = self._store(run, {name: net})
        progress = partial(self.inputs.progress, "computing features")
        file_names = ranks.shared_out(range(len(self._data.train)), store.compute, progress)
        ranks.by_first(partial(store.keep_only, file_names))
        sample = store.sample(file_names, name)
        net.head.standardise(*statistics(sample.values), sample.damping)
        return _Trainer(self, run, schedule.steps, net, sample)

    def report(self, run: Run) -> None:
        note = self.inputs.note
        if candidates := run.settings().get("candidates"):
            tried = "; ".join(f"{name}: {cross_validation.mean_of(iou):.1f}" for name, iou in candidates.items())
            note(f"The features come from {_name_of(Description.read(run.net))}. Cross-validation gave: {tried}.")
        by_class = json_files.read(run.folder / _SCORES, dict, "a run's scores", "Train again.")["iou"]
        if by_class:
            named = zip(self.inputs.data.summary.classes, by_class)
            each = ", ".join(f"{name} {score:.1f}" for name, score in named if score is not None)
            mean = cross_validation.mean_of(by_class)
            note(f"Cross-validated on the training images' labelled pixels, the mean IoU is {mean:.1f}: {each}.")
        else:
            note("Label a second image to get a cross-validated score.")
        note(f"Next: ecaffe predict segment IMAGES --model {run.folder} --out predicted")

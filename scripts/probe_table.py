"""Mean IoU of a linear head on a frozen backbone's features, made in several ways; and what each way costs.

    python scripts/probe_table.py facebook/dinov2-small --data VOCdevkit/VOC2007 --data camvid:11 --side 448

Every row has the same probe: softmax regression on the standardised features of 100,000 labelled pixels of the training
images, scored on the validation images at their labels' own size.
"""

import argparse
import copy
import hashlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn import functional

import ecaffe.torch
from ecaffe import files, images
from ecaffe.benchmark import timing
from ecaffe.datasets.segmentation import open_segmentations
from ecaffe.torch import backbones, devices
from ecaffe.torch.pixel_features.refinement import Refinement
from ecaffe.torch.training.refining import random_crops

PIXELS = 100_000
HEAD_STEPS = 500
HEAD_BATCH = 2048
PENALTY = 2e-3  # on the squared weights; about the best for the original, on held-out training images
REFINE_BATCH = 4
REFINE_CROP = 224


@dataclass(frozen=True)
class Row:
    maps: str  # how the backbone's map is made
    guide: bool = False
    head_from: str | None = None  # the row whose head it takes, in place of its own


ROWS = {
    "original": Row("original"),
    "overlapping": Row("overlapping"),
    "twice": Row("twice"),
    "guided": Row("original", guide=True),
    "phases": Row("phases"),
    "both": Row("phases", guide=True),
    "lattice-old-head": Row("lattice", head_from="original"),
    "aligned-old-head": Row("aligned", head_from="original"),
    "blur-taught": Row("blur-taught"),
    "refined": Row("refined"),
}


class BlurTaught(Refinement):
    """The control of `refine`: its teacher's phases are only the original's own map, resized."""

    @torch.no_grad()
    def target(self, images: torch.Tensor) -> torch.Tensor:
        own = self.teacher.module(images)
        (layout,) = self.teacher._engine.plan(self.teacher.module, ((images,), {})).layouts.values()
        finer = functional.interpolate(layout.form.as_map(own), scale_factor=2, mode="bilinear")
        return layout.form.from_map(functional.avg_pool2d(finer, 2), like=own)


def overlapping(module: Any) -> Callable[[torch.Tensor], torch.Tensor]:
    """The usual trick, for a ViT of transformers: its patches at half their stride."""
    body = copy.deepcopy(module.base_model)
    patch = body.config.patch_size
    positions = body.embeddings.interpolate_pos_encoding
    body.embeddings.patch_embeddings.projection.stride = (patch // 2, patch // 2)
    body.embeddings.interpolate_pos_encoding = lambda x, rows, cols: positions(x, 2 * rows - patch, 2 * cols - patch)

    def maps(x: torch.Tensor) -> torch.Tensor:
        side = 2 * x.shape[2] // patch - 1
        return body(x, interpolate_pos_encoding=True).last_hidden_state[:, -side * side :].mT.unflatten(2, (side, side))

    return maps


class Probe:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.model = backbones.load(args.model)
        self.model.module.to(devices.set_device(args.device, args.threads))
        self.sets = {}
        for given in args.data:
            folder, _, void = given.partition(":")
            self.sets[Path(folder).name] = open_segmentations(folder, void=int(void) if void else None)

    def input(self, image: images.ImageArray, times: int = 1) -> torch.Tensor:
        return self.model.normalised(images.resized(image, (times * self.args.side,) * 2)[None])

    def training_part(self, data: Any) -> list[Any]:
        return data.train[:: self.args.every * max(len(data.train) // self.args.enough, 1)]

    def taught(self, kind: type[Refinement]) -> torch.nn.Module:
        module = copy.deepcopy(self.model.module)
        run = kind(module, self.args.refine_steps)
        sources = [partial(lambda d, x: d.load(x)[0], data, x) for data in self.sets.values() for x in data.train]
        for step in range(run.steps):
            crops = random_crops(sources, REFINE_BATCH, REFINE_CROP, self.args.seed, step)
            run.step(step, self.model.normalised(crops))
        return module

    def mapper(self, maps: str) -> Callable[[images.ImageArray], torch.Tensor]:
        module = self.model.module
        if maps in ("blur-taught", "refined"):
            module = self.taught(BlurTaught if maps == "blur-taught" else Refinement)
        pixels = ecaffe.torch.features(module, density=2 if maps == "phases" else 1)
        run: Callable[[torch.Tensor], torch.Tensor] = pixels.cells
        if maps == "overlapping":
            run = overlapping(module)
        elif maps in ("aligned", "lattice"):
            stride = 8 if pixels.backbone_stride[0] % 8 == 0 else pixels.backbone_stride[0] // 2
            run = ecaffe.torch.densify(pixels.dense.module, stride, align=maps == "aligned", maps=True)
        return torch.no_grad()(lambda image: run(self.input(image, 2 if maps == "twice" else 1)))

    def stored(self, maps: str) -> Callable[[images.ImageArray], torch.Tensor]:
        """The backbone runs once for each image and kind of map."""
        side, kind = (2 * self.args.side, "original") if maps == "twice" else (self.args.side, maps)
        recipe = f"-{self.args.refine_steps}-{self.args.seed}" if maps in ("blur-taught", "refined") else ""
        folder = Path(self.args.cache, self.args.model.replace("/", "--"), f"{side}-{kind}{recipe}")
        made: list[Callable[[images.ImageArray], torch.Tensor]] = []

        def cells(image: images.ImageArray) -> torch.Tensor:
            path = folder / f"{hashlib.sha256(image.tobytes()).hexdigest()[:16]}.pt"
            if not path.exists():
                made[:] = made or [self.mapper(maps)]
                with files.replacing(path) as partial_file:
                    torch.save(made[0](image).half().cpu(), partial_file)
            return torch.load(path).float().to(next(self.model.module.parameters()).device)

        return cells

    def upsampler(self, row: Row, head: torch.nn.Module | None) -> Callable[[torch.Tensor, torch.Tensor], torch.Tensor]:
        if row.head_from:  # as a user's own code would do it
            assert head
            return lambda cells, _: head(cells)
        density = 2 if row.maps in ("overlapping", "phases", "twice") else 1
        return ecaffe.torch.features(self.model.module, density=density, guide=row.guide, head=head).upsampled

    def labelled_pixels(self, data: Any, row: Row, cells: Callable[..., torch.Tensor]) -> Iterator[tuple[Any, Any]]:
        upsampled = self.upsampler(row, None)
        samples = self.training_part(data)
        for image, labels in map(data.load, samples):
            with torch.no_grad():
                values = upsampled(cells(image), self.input(image))[0]
            wanted = functional.interpolate(
                torch.tensor(labels)[None, None].float(), values.shape[1:], mode="nearest-exact"
            )
            wanted = wanted.flatten().long().to(values.device)
            known = (wanted >= 0).nonzero()[:, 0]
            chosen = known[torch.randperm(len(known))[: PIXELS // len(samples)]]
            yield values.flatten(1)[:, chosen].T, wanted[chosen]

    def head(self, data: Any, row: Row, cells: Callable[..., torch.Tensor]) -> torch.nn.Module:
        torch.manual_seed(self.args.seed)
        values, labels = map(torch.cat, zip(*self.labelled_pixels(data, row, cells)))
        mean = values.mean(0)
        spread = values.std(0) + 1e-6
        values = (values - mean) / spread
        linear = torch.nn.Linear(values.shape[1], len(data.classes), device=values.device)
        adam = torch.optim.AdamW(linear.parameters(), 1e-2, weight_decay=0)
        schedule = torch.optim.lr_scheduler.PolynomialLR(adam, HEAD_STEPS)
        for _ in range(HEAD_STEPS):
            chosen = torch.randint(len(values), (HEAD_BATCH,))
            adam.zero_grad()
            loss = functional.cross_entropy(linear(values[chosen]), labels[chosen])
            (loss + PENALTY * linear.weight.square().sum()).backward()
            adam.step()
            schedule.step()
        head = torch.nn.Conv2d(values.shape[1], len(data.classes), 1, device=values.device)
        head.weight.data = (linear.weight.data / spread)[..., None, None]
        head.bias.data = linear.bias.data - linear.weight.data @ (mean / spread)
        return head

    @torch.no_grad()
    def mean_iou(self, data: Any, row: Row, cells: Callable[..., torch.Tensor], head: torch.nn.Module) -> float:
        upsampled = self.upsampler(row, head)
        count = len(data.classes)
        confusion = np.zeros(count * count)
        for image, labels in map(data.load, data.val[:: self.args.every]):
            scores = functional.interpolate(upsampled(cells(image), self.input(image)), labels.shape, mode="bilinear")
            guess = scores[0].max(0).indices.cpu().numpy()
            known = labels >= 0
            confusion += np.bincount(labels[known].astype(int) * count + guess[known], minlength=count * count)
        matrix = confusion.reshape(count, count)
        unions = matrix.sum(0) + matrix.sum(1) - matrix.diagonal()
        present = matrix.sum(1) > 0
        return 100 * float(np.mean(matrix.diagonal()[present] / unions[present]))


def cost(args: argparse.Namespace, name: str) -> tuple[float, int]:
    """Seconds and bytes, beyond the weights, for one image under a head of 21 classes."""
    probe = Probe(args)
    row = ROWS[name]
    image = np.random.default_rng(0).integers(0, 256, (args.side, args.side, 3), np.uint8)
    mapper = probe.mapper(row.maps)
    x = probe.input(image)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = timing.resident_bytes("VmRSS")
    upsampled = probe.upsampler(row, torch.nn.Conv2d(mapper(image).shape[1], 21, 1, device=x.device))
    times = []
    for _ in range(3):
        start = time.perf_counter()
        with torch.no_grad():
            upsampled(mapper(image), x).cpu()
        times.append(time.perf_counter() - start)
    return min(times), torch.cuda.max_memory_allocated() if x.is_cuda else timing.resident_bytes() - before


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("--data", action="append", default=[], metavar="DIR[:VOID]", help="with none, only the costs")
    parser.add_argument("--side", type=int, default=448, help="the images are resized to this square")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS)[:6])
    parser.add_argument("--enough", type=int, default=120, help="a larger training split is thinned, down to this")
    parser.add_argument("--every", type=int, default=1, help="take only every so many images of both splits")
    parser.add_argument("--refine-steps", type=int, default=1500, help="on the training images of all the sets")
    parser.add_argument("--no-costs", action="store_true", help="leave out the time and the memory")
    parser.add_argument("--cache", default="runs/probe-cache")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--threads", type=int)
    args = parser.parse_args(words)
    probe = Probe(args)
    heads = {}
    print("| features | " + " | ".join([*probe.sets, *["seconds", "MB"] * (not args.no_costs)]) + " |")
    for name in args.rows:
        row = ROWS[name]
        figures = []
        if row.maps == "overlapping" and not hasattr(getattr(probe.model.module, "config", None), "patch_size"):
            continue
        cells = probe.stored(row.maps)
        for title, data in probe.sets.items():
            source = row.head_from or name
            if (source, title) not in heads:
                own = cells if source == name else probe.stored(ROWS[source].maps)
                heads[source, title] = probe.head(data, ROWS[source], own)
            figures.append(f"{probe.mean_iou(data, row, cells, heads[source, title]):.1f}")
        if not args.no_costs:
            seconds, peak = timing.in_own_process(partial(cost, args, name))
            figures += [f"{seconds:.3g}", f"{peak / 1e6:.0f}"]
        print(f"| {name} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    main()

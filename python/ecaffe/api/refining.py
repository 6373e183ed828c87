"""`ecaffe refine`: a backbone learns its own phases' mean from a folder of images. It needs no Caffe."""

import json
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ecaffe import files, images
from ecaffe.datasets import lists
from ecaffe.errors import EcaffeError, listing, verb
from ecaffe.files import AnyPath, Progress, quietly
from ecaffe.images import decoding

if TYPE_CHECKING:
    from ecaffe.torch.pixel_features.refinement import Refinement

FORMAT = 1
RECORD, STATE = "refine.json", "refine-state.pt"
SECONDS_BETWEEN_SNAPSHOTS = 60
_SMALLEST_SHARE, _WIDEST = 0.25, 4 / 3  # of a crop: its part of the image's area, and its aspect


@dataclass
class Refined:
    out: Path
    framework: str
    steps: int
    resumed_at: int
    first_loss: float  # the mean over the first tenth of the steps
    last_loss: float
    notes: list[str]


def _random_crop(image: images.ImageArray, side: int, rng: np.random.Generator) -> images.ImageArray:
    height, width = image.shape[:2]
    area = height * width * rng.uniform(_SMALLEST_SHARE, 1)
    aspect = math.exp(rng.uniform(-1, 1) * math.log(_WIDEST))
    rows, cols = min(math.sqrt(area / aspect), height), min(math.sqrt(area * aspect), width)
    top, left = rng.uniform(0, height - rows), rng.uniform(0, width - cols)
    crop = images.resized(image, (side, side), (left, top, min(left + cols, width), min(top + rows, height)))
    return crop[:, ::-1] if rng.random() < 0.5 else crop


def random_crops(
    sources: Sequence[Callable[[], images.ImageArray]], count: int, side: int, seed: int, step: int
) -> NDArray[Any]:
    """A step's crops depend on nothing before it, so a resumed run sees the same."""
    rng = np.random.default_rng([seed, step])
    return np.stack([_random_crop(sources[index](), side, rng) for index in rng.integers(len(sources), size=count)])


def _readable(given: Sequence[AnyPath], notes: list[str], progress: Progress) -> list[Path | decoding.Page]:
    """Each is read once now, so that no damaged file ends the training."""
    found = [page for path in lists.named_images(given) for page in decoding.pages(path)]
    good, faults = [], []
    for number, source in enumerate(found, 1):
        try:
            images.read(source)
            good.append(source)
        except EcaffeError as error:
            faults.append(str(error))
        progress("checking images", number, len(found))
    if not good:
        raise EcaffeError(faults[0])
    if faults:
        notes.append(f"{len(faults)} of {len(found)} images are left out. {listing(faults, ' ', most=5)}")
    return good


def _earlier_record(out: Path, settings: dict[str, Any]) -> dict[str, Any] | None:
    """That of the same run; None for a new folder. Any other folder is left alone."""
    path = out / RECORD
    if not path.exists():
        if out.exists() and any(not each.name.startswith(".") for each in out.iterdir()):
            raise EcaffeError(f"{out}: it holds other files, which refine would replace. Give a new folder.")
        return None
    record = lists.read_json(path)
    if not isinstance(record, dict) or record.get("format") != FORMAT or not isinstance(record.get("settings"), dict):
        raise EcaffeError(f"{path}: it is not a record that this version of refine wrote. Give a new folder.")
    if changed := [name for name, value in settings.items() if record["settings"].get(name) != value]:
        before = f"{changed[0]} {record['settings'].get(changed[0])}"
        raise EcaffeError(
            f"{out}: it holds a run with {before}, not {settings[changed[0]]}. Repeat that run's command to go on "
            "with it, or give a new folder."
        )
    return record


def _train(run: "Refinement", crops: Callable[[int], Any], state: Path, progress: Progress) -> None:
    saved_at = time.monotonic()
    while len(run.losses) < run.steps:
        try:
            run.step(crops(len(run.losses)))
        except KeyboardInterrupt:  # a step may be half applied, so the last snapshot stands
            raise KeyboardInterrupt("The same command goes on from the last snapshot.") from None
        if time.monotonic() - saved_at >= SECONDS_BETWEEN_SNAPSHOTS:
            run.save(state)
            saved_at = time.monotonic()
        progress("refining", len(run.losses), run.steps)


@verb
def refine_folder(
    model: str,
    given: Sequence[AnyPath],
    out: AnyPath,
    *,
    steps: int,
    batch: int,
    crop: int,
    rate: float,
    seed: int,
    device: str = "auto",
    threads: int | None = None,
    progress: Progress = quietly,
) -> Refined:
    from ecaffe.torch import backbones
    from ecaffe.torch.pixel_features.refinement import Refinement

    folder, notes = Path(out), list[str]()
    sources = _readable(given, notes, progress)
    loaded = backbones.load(model)
    loaded.module.to(backbones.set_device(device, threads))
    notes += loaded.notes
    sizes = [f"{source.name} {decoding.size_of(source)}" for source in sources]
    settings = {"weights": loaded.digest(), "pictures": files.digest("\n".join(sizes))}
    settings |= {"steps": str(steps), "batch": str(batch), "crop": str(crop), "rate": str(rate), "seed": str(seed)}
    record = _earlier_record(folder, settings) or {"format": FORMAT, "model": model, "settings": settings}
    resumed_at = steps
    if "losses" not in record or not all((folder / name).exists() for name in record.get("files", ())):
        run = Refinement(loaded.module, steps, rate)
        files.write(folder / RECORD, json.dumps(record, indent=1) + "\n")
        if (folder / STATE).exists():
            run.restore(folder / STATE)
        resumed_at, readers = len(run.losses), [partial(images.read, source) for source in sources]
        _train(
            run,
            lambda step: loaded.normalised(random_crops(readers, batch, crop, seed, step)),
            folder / STATE,
            progress,
        )
        record |= {"files": loaded.save(folder), "losses": run.losses}
        files.write(folder / RECORD, json.dumps(record, indent=1) + "\n")
    (folder / STATE).unlink(missing_ok=True)
    tenth = max(steps // 10, 1)
    return Refined(
        out=folder,
        framework=loaded.framework,
        steps=steps,
        resumed_at=resumed_at,
        first_loss=float(np.mean(record["losses"][:tenth])),
        last_loss=float(np.mean(record["losses"][-tenth:])),
        notes=notes,
    )

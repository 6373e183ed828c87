"""Damage data sets at random, and hold every reader to a result or an EcaffeError, in bounded memory and time.

    python scripts/fuzz_readers.py [--seconds 600] [READER ...]

Each reader runs in a process of its own, all at once. What one trips on is kept under --keep.
"""

import argparse
import json
import multiprocessing
import random
import resource
import runpy
import shutil
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ecaffe.datasets.categories import open_categories
from ecaffe.datasets.layouts.layout import Choices
from ecaffe.datasets.segmentation import open_segmentations
from ecaffe.errors import EcaffeError
from ecaffe.files import quietly
from ecaffe.paper.age.ages import open_ages
from ecaffe.paper.localization.cub import open_boxes

MOST_BYTES, MOST_SECONDS = 4 * 2**30, 10  # of address space; of the processor's time for one set
sets = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "python/tests/helpers/data_sets.py")))
ODD_VALUES: list[Any] = [
    None,
    True,
    -1,
    0,
    2**31,
    10**400,
    1e308,
    float("nan"),
    "",
    "a",
    "\0",
    "\ud800",
    "x" * 5000,
    [],
    {},
    [[]],
    [None],
]
ODD_WORDS = [
    b"",
    b"-1",
    b"1e999",
    b"nan",
    b"9" * 5000,
    b"65536",
    b"\0",
    b"\xff",
    b"..",
    b"/",
    b'"',
    b"#",
    b"[",
    b"&a",
    b"*a",
    b":",
]


def caffe_lists(d: Any) -> None:
    for _, name, number in d.each():
        d.image(f"images/{name}.{('png', 'tif', 'jpg', 'gif', 'bmp')[number]}", number)
    found = sorted(path.name for path in (d.root / "images").iterdir())
    d.lines("train.txt", [f"images/{name} {number % 2}" for number, name in enumerate(found)])
    d.lines("classes.txt", d.names)


def ages(d: Any) -> None:
    for _, name, number in d.each():
        d.image(f"Train/{name}.jpg", number)
    d.lines("Train.csv", ["file;age;std", *(f"{name}.jpg;{20 + number},5;3" for _, name, number in d.each())])


def boxes(d: Any) -> None:
    for _, name, number in d.each():
        d.image(f"images/{name}.jpg", number)
    d.lines("images.txt", [f"{number} {name}.jpg" for _, name, number in d.each()])
    d.lines("bounding_boxes.txt", [f"{number} 1.0 2.0 9.0 8.0" for _, _, number in d.each()])


READERS: dict[str, tuple[Callable[[Any], None], Callable[[Path], object]]] = {
    **{writer.__name__: (writer, open_segmentations) for writer in sets.WRITERS if writer is not sets.split_folders},
    "caffe_lists": (caffe_lists, open_categories),
    "ages": (ages, partial(open_ages, val_only=False, choices=Choices())),
    "boxes": (boxes, lambda folder: open_boxes(folder, quietly)),
}


def _odd_json(value: Any, rng: random.Random) -> Any:
    if not isinstance(value, dict | list) or not value or rng.random() < 0.12:
        return rng.choice(ODD_VALUES)
    key: Any = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if rng.random() < 0.15:
        del value[key]
    else:
        value[key] = _odd_json(value[key], rng)
    return value


def damaged(data: bytes, suffix: str, rng: random.Random) -> bytes:
    if suffix == ".json" and rng.random() < 0.85:
        return json.dumps(_odd_json(json.loads(data), rng)).encode()
    if suffix in (".txt", ".csv", ".yaml") and rng.random() < 0.7:
        lines = data.split(b"\n")
        words = lines[place := rng.randrange(len(lines))].replace(b",", b" ,").replace(b":", b" :").split(b" ")
        words[rng.randrange(len(words))] = rng.choice(ODD_WORDS)
        lines[place : place + 1] = [b" ".join(words)] * rng.choice([0, 1, 1, 1, 2])
        return b"\n".join(lines)
    changed = bytearray(data[: rng.randrange(len(data) + 1)] if rng.random() < 0.2 else data)
    for _ in range(rng.randrange(1, 5) if changed else 0):
        changed[rng.randrange(min(len(changed), rng.choice([64, 256, 10**6])))] = rng.choice(
            [0, 255, rng.randrange(256)]
        )
    return bytes(changed)


class TooSlow(BaseException):
    pass


def _too_slow(*_: object) -> None:
    raise TooSlow


def fuzz(name: str, args: argparse.Namespace) -> None:
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    signal.signal(signal.SIGPROF, _too_slow)
    warnings.simplefilter("ignore")
    (write, read) = READERS[name]
    rng = random.Random(f"{args.seed} {name}")
    write(described := sets.Described(Path(tempfile.mkdtemp(prefix=f"fuzz-{name}-"))))
    paths = sorted(path for path in described.root.rglob("*") if path.is_file())
    weights = [4 if path.suffix in (".json", ".txt", ".csv", ".yaml", ".mat") else 1 for path in paths]
    faults: set[str] = set()
    runs = 0
    refused = 0
    end = time.monotonic() + args.seconds
    while time.monotonic() < end:
        (path,) = rng.choices(paths, weights)
        whole = path.read_bytes()
        runs = runs + 1
        path.write_bytes(damaged(whole, path.suffix, rng))
        if rng.random() < 0.03:
            path.unlink()
        signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
        try:
            read(described.root)
        except EcaffeError:
            refused += 1
        except (Exception, TooSlow) as error:
            own = [frame for frame in traceback.extract_tb(error.__traceback__) if "ecaffe" in frame.filename][-1]
            if (fault := f"{type(error).__name__} at {Path(own.filename).name}:{own.lineno}") not in faults:
                faults.add(fault)
                kept = shutil.copytree(described.root, Path(args.keep, f"{name}-{runs}"), dirs_exist_ok=True)
                print(f"{name}: {fault} ({str(error)[:80]!a}), from {path.name}; kept in {kept}", flush=True)
        signal.setitimer(signal.ITIMER_PROF, 0)
        path.write_bytes(whole)
    shutil.rmtree(described.root)
    print(f"{name}: {runs:,} sets in {time.process_time():.0f} CPU s, {refused:,} refused, {len(faults)} faults")
    sys.exit(bool(faults))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("readers", nargs="*", metavar="READER", help=", ".join(READERS))
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", default="runs/fuzz")
    args = parser.parse_args()
    context = multiprocessing.get_context("fork")
    processes = {name: context.Process(target=fuzz, args=(name, args)) for name in args.readers or READERS}
    for process in processes.values():
        process.start()
    for name, process in processes.items():
        process.join()
        if process.exitcode not in (0, 1):
            print(f"{name}: it died with code {process.exitcode}; its set is fuzz-{name}-* in {tempfile.gettempdir()}")
    return int(any(process.exitcode for process in processes.values()))


if __name__ == "__main__":
    sys.exit(main())

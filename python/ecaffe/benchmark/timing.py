"""Results are compared first, then the contenders take turns and the median counts."""

import multiprocessing
import re
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np

from ecaffe.arrays import Array
from ecaffe.benchmark.results import Timing
from ecaffe.errors import CheckFailed

Result = TypeVar("Result")
Timed = Callable[..., list[Array]]

OUTPUT_TOLERANCE = 1e-4  # of the range
GRADIENT_TOLERANCE = 2e-2  # rounding flips a few ReLUs and maxima, each of which moves a gradient


def timed(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def compare(ours: list[Array], theirs: list[Array], what: str, most: float = OUTPUT_TOLERANCE) -> float:
    errors = [float(np.abs(a - b).max() / np.ptp(b)) if a.shape == b.shape else np.inf for a, b in zip(ours, theirs)]
    for error, tolerance, kind in zip(errors, (most, max(GRADIENT_TOLERANCE, 5 * most)), ("output", "gradient")):
        if not error <= tolerance:
            raise CheckFailed(f"{what}: the {kind} differs from ecaffe's by {error:.2g} of its range.")
    return errors[0]


def take_turns(runs: dict[str, Timed], first: dict[str, float], quick: bool) -> dict[str, Timing]:
    best = min((seconds for name, seconds in first.items() if not name.startswith("ecaffe")), default=0)
    budget, fewest, long_seconds = (1, 1, 0.3) if quick else (40, 3 if best < 60 else 2, 10)
    long = best > long_seconds  # then the first run picks the one peer that goes on
    times: dict[str, list[float]] = {
        name: [] for name in runs if name.startswith("ecaffe") or not long or first[name] == best
    }
    for _ in range(int(np.clip(budget / sum(first[name] + 0.05 for name in times), fewest, 20))):
        for name, spent in times.items():
            time.sleep(0.05)  # until the last contender's threads stop spinning
            spent.append(timed(runs[name]))
    all_times = {name: times.get(name, [first[name]]) for name in runs}
    return {
        name: Timing(statistics.median(spent), (max(spent) - min(spent)) / statistics.median(spent), len(spent))
        for name, spent in all_times.items()
    }


def first_runs(runs: dict[str, Timed]) -> tuple[dict[str, list[Array]], dict[str, float]]:
    """Each contender's result, and its time."""
    results = {}
    seconds = {}
    for name, run in runs.items():
        start = time.perf_counter()
        results[name] = run()
        seconds[name] = time.perf_counter() - start
    return results, seconds


def resident_bytes(kind: str = "VmHWM") -> int:
    """This process's peak or, with VmRSS, what it holds now."""
    return 1024 * int(re.findall(rf"{kind}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def in_own_process(measure: Callable[[], Result]) -> Result:
    """So that a peak of memory is one contender's alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure).result()

"""Results go to standard output; notes and progress go to standard error."""

import dataclasses
import json
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from ecaffe import ranks
from ecaffe.files import Progress, duration, printable, quietly

SECONDS_BETWEEN_LINES = 30
_SECONDS_TO_FORECAST = 3
_LONG_SECONDS = 120


def as_json(result: Any, **extra: object) -> None:
    plain = dataclasses.asdict(result) if hasattr(result, "__dataclass_fields__") else result
    print(json.dumps(extra | plain, indent=2, default=str))


def result(text: str) -> None:
    """Print to standard output. A file's name may hold control codes, which a terminal would obey."""
    print(printable(text))


def notes(lines: Iterable[str]) -> None:
    for line in () if ranks.rank() else lines:
        print(f"note: {printable(line)}", file=sys.stderr)


def say(line: str) -> None:
    if not ranks.rank():
        print(printable(line), file=sys.stderr, flush=True)


def device() -> None:
    from ecaffe.caffe.runtime import devices

    say(f"device: {devices.described()}")


def table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> None:
    """The first columns hold text; the rest are set to the right."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=None, pad_edge=False)
    for index, title in enumerate(header):
        grid.add_column(title, justify="left" if index < text_columns else "right")
    for row in rows:
        grid.add_row(*(Text(printable(str(cell))) for cell in row))
    Console(width=1000, highlight=False).print(grid)  # a wrapped or shortened name cannot be copied


def tables(several: Iterable[Sequence[Sequence[object]]]) -> None:
    for header, *rows in several:
        table(list(map(str, header)), rows)
        print()


class _Lines:
    """Progress for a log. A long job says so as soon as it can tell."""

    def __init__(self) -> None:
        self.last_line = time.monotonic()
        self.starts: dict[str, tuple[float, int]] = {}  # when each job was first seen, and how much was done then
        self.announced: set[str] = set()

    def report(self, what: str, done: int, total: int) -> None:
        now = time.monotonic()
        started, before = self.starts.setdefault(what, (now, done))
        if not before < done < total:
            return
        left = (now - started) * (total - done) / (done - before)
        is_news = what not in self.announced and now - started >= _SECONDS_TO_FORECAST and left >= _LONG_SECONDS
        if is_news or now - self.last_line >= SECONDS_BETWEEN_LINES:
            self.last_line = now
            self.announced.add(what)
            say(f"{what}: {done}/{total}, {duration(left)} left")


@contextmanager
def progress() -> Iterator[Progress]:
    """Yield report(what, done, total): bars on a terminal, and elsewhere a line every half minute."""
    from rich import progress as bars
    from rich.console import Console

    if ranks.rank():
        yield quietly
        return
    console = Console(stderr=True)
    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
    )
    times = bars.TimeRemainingColumn(elapsed_when_finished=True)
    tasks: dict[str, Any] = {}
    lines = _Lines()
    with bars.Progress(
        *columns, times, console=console, disable=not console.is_terminal, redirect_stdout=False
    ) as shown:

        def report(what: str, done: int, total: int) -> None:
            if what not in tasks:
                tasks[what] = shown.add_task(what, total=total)
            shown.update(tasks[what], completed=done, total=total)
            if not console.is_terminal:
                lines.report(what, done, total)

        yield report

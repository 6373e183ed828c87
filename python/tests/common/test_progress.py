"""What a long command says into a log."""

from types import SimpleNamespace

import pytest

from ecaffe.cli import show


@pytest.mark.parametrize("total, lines", [(100, ["work: 2/100, 8 min left"]), (10, [])])
def test_only_a_long_job_says_so_at_once(monkeypatch, capsys, total, lines):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(show, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with show.progress() as report:
        for done in (1, 2, 3):
            clock.now += 5
            report("work", done, total)
    assert capsys.readouterr().err.splitlines() == lines

"""The progress line, on a clock of the test's own."""

from types import SimpleNamespace

import pytest

from siren_dist.execution import progress


@pytest.fixture
def line_at(monkeypatch, capsys):
    """What a run of 1000 realizations prints at this second, with so many done."""
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(progress, "time", clock)
    shown = progress.Progress("realization")
    shown.start(1000)

    def line_at(second, done, workers=2, **more):
        clock.monotonic = lambda: second
        shown.show(1000 - done, workers, **more)
        return capsys.readouterr().out.strip()

    return line_at


def test_compiling_is_named_and_left_out_of_the_time_to_go(line_at):
    assert line_at(40, 0) == "0/1000 realizations, 2 workers, 0:00:40 gone; a first run compiles for minutes"
    assert line_at(240, 2) == "2/1000 realizations, 2 workers, 0:04:00 gone"
    assert line_at(338, 100).endswith("about 0:15:00 to go")  # one a second


def test_workers_that_finish_together_give_no_time_to_go_until_they_have_done_so_twice(line_at):
    lines = [line_at(second, done, workers=100) for second, done in ((540, 1), (600, 100), (640, 102), (1200, 200))]
    assert ["to go" in line for line in lines] == [False, False, False, True]
    assert lines[-1].endswith("about 1:20:00 to go")  # eight more rounds of ten minutes


def test_a_wait_for_workers_or_a_large_row_is_not_put_down_to_compiling(line_at):
    assert line_at(40, 0, workers=0).endswith("gone")
    assert line_at(80, 0, within="number 0: starting").endswith("gone; number 0: starting")

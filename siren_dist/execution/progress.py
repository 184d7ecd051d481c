"""A progress line: redrawn in a terminal, and repeated now and then in a log."""

import shutil
import sys
import time
from datetime import timedelta

_LOG_SECONDS = 30.0
_PATIENCE_SECONDS = 15.0  # with nothing done, before the line says what may take so long


def say(text: str) -> None:
    """Print at once, whatever letters the output's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


class Progress:
    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._total: int | None = None
        self._start = self._last = time.monotonic()
        self._live = sys.stdout.isatty()
        self._first_round: tuple[float, int] | None = None  # when each worker had done about one, and how many in all

    def start(self, total: int) -> None:
        self._total, self._start = total, time.monotonic()

    def _seconds_each(self, now: float, done: int, workers: int) -> float | None:
        """The pace since the workers' first round, which may have compiled. It is known after a second round."""
        if self._first_round is None:
            self._first_round = (now, done) if done >= max(workers, 1) else None
            return None
        then, done_then = self._first_round
        return (now - then) / (done - done_then) if done - done_then >= max(workers, 1) else None

    def show(self, left: int, workers: int, final: bool = False, within: str = "") -> None:
        now, done = time.monotonic(), 0 if self._total is None else self._total - left
        seconds_each = self._seconds_each(now, done, workers)
        if not (final or self._live or now - self._last > _LOG_SECONDS):
            return
        self._last, elapsed = now, now - self._start
        state = "preparing" if workers else "waiting for workers"
        parts = [
            state if self._total is None else f"{done}/{self._total} {self._unit}s",
            f"{workers} worker{'s' * (workers != 1)}",
            f"{timedelta(seconds=round(elapsed))} gone",
        ]
        if seconds_each and left:
            parts.append(f"about {timedelta(seconds=round(seconds_each * left))} to go")
        if workers and not (done or within or final) and elapsed > _PATIENCE_SECONDS:
            within = "a first run compiles for minutes"
        line = ", ".join(parts) + f"; {within}" * bool(within)
        if self._live:  # a line that wraps cannot be redrawn
            line = line[: shutil.get_terminal_size().columns - 1]
        print(
            f"\r\x1b[K{line}" if self._live else line,
            end="" if self._live and not final else "\n",
            flush=True,
        )

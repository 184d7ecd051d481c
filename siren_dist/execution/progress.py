"""A progress line: redrawn in a terminal, and repeated now and then in a log."""

import shutil
import sys
import time
from datetime import timedelta

_LOG_SECONDS = 30.0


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

    def start(self, total: int) -> None:
        self._total, self._start = total, time.monotonic()

    def show(self, left: int, workers: int, final: bool = False, within: str = "") -> None:
        now = time.monotonic()
        if not (final or self._live or now - self._last > _LOG_SECONDS):
            return
        self._last, elapsed = now, now - self._start
        done = 0 if self._total is None else self._total - left
        state = "preparing" if workers else "waiting for workers"
        parts = [
            state if self._total is None else f"{done}/{self._total} {self._unit}s",
            f"{workers} worker{'s' * (workers != 1)}",
            f"{timedelta(seconds=round(elapsed))} gone",
        ]
        if done and left:
            parts.append(f"about {timedelta(seconds=round(elapsed * left / done))} to go")
        line = ", ".join(parts) + f"; {within}" * bool(within)
        if self._live:  # a line that wraps cannot be redrawn
            line = line[: shutil.get_terminal_size().columns - 1]
        print(
            f"\r\x1b[K{line}" if self._live else line,
            end="" if self._live and not final else "\n",
            flush=True,
        )

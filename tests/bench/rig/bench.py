"""The scale of a run, and the printing of its figures and goals."""

import os
import platform
import re
import tempfile
import time
from pathlib import Path
from statistics import median


class Bench:
    def __init__(self, scale: float) -> None:
        self._scale = scale
        self.missed: list[str] = []

    def scaled(self, full: int, least: int = 1) -> int:
        """A count, or a time in seconds."""
        return max(least, round(full * self._scale))

    def goal(self, what: str, figure: str, wanted: str, *, met: bool) -> None:
        print(f"{'met' if met else 'MISSED':6}  {what}: {figure} (goal: {wanted})", flush=True)
        if not met:
            self.missed.append(what)

    def at_least(self, what: str, figure: float, least: float, unit: str = "") -> None:
        self.goal(what, f"{figure:,.2f}{unit}", f"at least {least:g}{unit}", met=figure >= least)

    def at_most(self, what: str, figure: float, most: float, unit: str = "") -> None:
        self.goal(what, f"{figure:,.2f}{unit}", f"at most {most:g}{unit}", met=figure <= most)

    def none(self, what: str, count: int) -> None:
        self.goal(what, f"{count:,}", "none", met=count == 0)


class Table:
    """Prints each row as it comes. A column is as wide as its heading, so pad a heading to widen it."""

    def __init__(self, *headings: str) -> None:
        self._widths = [len(heading) for heading in headings]
        print("  ".join(headings), flush=True)

    def row(self, *cells: str | float) -> None:
        print("  ".join(map(_cell, cells, self._widths)).rstrip(), flush=True)


def _cell(value: str | float, width: int) -> str:
    if isinstance(value, str):
        return value.ljust(width)
    decimals = 0 if isinstance(value, int) or value >= 100 else 1 if value >= 10 else 2
    return f"{value:{width},.{decimals}f}"


def percent_over(ratio: float) -> float:
    return (ratio - 1) * 100


def hardware() -> str:
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"Hardware: {len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}, "
        f"{memory:.0f} GiB, Linux {platform.release()}. A sync in {tempfile.gettempdir()} takes {_sync_ms():.2f} ms.\n"
        f"Load average at the start: {os.getloadavg()[0]:.2f}"
    )


def _sync_ms() -> float:
    times = []
    with tempfile.TemporaryFile(buffering=0) as file:
        for _ in range(50):
            file.write(bytes(4096))
            started = time.monotonic()
            os.fdatasync(file.fileno())
            times.append(time.monotonic() - started)
    return median(times) * 1e3

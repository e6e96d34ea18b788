"""What the benchmarks share."""

import os
import time
from collections.abc import Callable
from typing import Any

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def wall_time(work: Callable[[], Any], repeats: int = 1) -> float:
    """The least of so many calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The same, on the path that repeated calls come to take."""
    from stagestruct.engine.paths import Path, on_path

    with on_path(Path.FULL):
        return wall_time(work, repeats)

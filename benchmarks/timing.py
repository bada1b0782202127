"""Timing two pieces of work in turn, so that the machine's drift falls on both alike."""

from collections.abc import Callable
from statistics import median
from time import perf_counter


def milliseconds(work: Callable[[], object]) -> float:
    """How long one call takes."""
    start = perf_counter()
    work()
    return (perf_counter() - start) * 1e3


def report(label: str, ours: list[float], peer: list[float], target: float) -> None:
    """Print both medians, and the median of the ratios of neighbouring runs."""
    ratio = median(theirs / mine for mine, theirs in zip(ours, peer, strict=True))
    verdict = "met" if ratio >= target else "NOT MET"
    times = f"{median(ours):.2f} ms, peer {median(peer):.1f} ms"
    print(f"{label}: {times}, {ratio:.1f} times faster (target {target:g}: {verdict})")

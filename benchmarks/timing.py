"""Timing two pieces of work in turn, so that the machine's drift falls on both alike."""

from collections.abc import Callable
from functools import cache
from statistics import median
from time import perf_counter


def milliseconds(work: Callable[[], object]) -> float:
    """How long one call takes."""
    start = perf_counter()
    work()
    return (perf_counter() - start) * 1e3


def report(label: str, peer_name: str, ours: list[float], peer: list[float], target: float) -> None:
    """Print a table's row: both medians, and the median of the ratios of neighbouring runs."""
    ratio = median(theirs / mine for mine, theirs in zip(ours, peer, strict=True))
    _print_heading()
    times = f"{median(ours):.3g} | {peer_name} | {median(peer):.3g}"
    print(
        f"| {label} | {times} | {ratio:.1f} | {target:g}{'' if ratio >= target else ', NOT MET'} |",
        flush=True,
    )


@cache
def _print_heading() -> None:
    print("| Work | Ours, ms | Peer | Its ms | Times faster | Target |\n" + "| --- " * 6 + "|")

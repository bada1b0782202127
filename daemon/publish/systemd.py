"""Readiness and the watchdog, for a unit of `Type=notify`. The protocol is that of sd_notify(3)."""

import asyncio
import logging
import os
import socket

from gridmargin.daemon.publish.results import ResultPublisher

_LONGEST_BEAT_S = 2.0
_BEATS = 4  # in one period of the watchdog

_log = logging.getLogger(__name__)


async def keep_informed(publisher: ResultPublisher) -> None:
    """Say that the daemon is ready, then that it lives, until cancelled. Outside systemd it does nothing.

    Neither waits for an estimate: no restart would cure a silent source, and the daemon must be up to say so.
    """
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    period_us = os.environ.get("WATCHDOG_USEC", "")
    beat_s = min(int(period_us) / 1e6 / _BEATS, _LONGEST_BEAT_S) if period_us.isdecimal() else _LONGEST_BEAT_S
    ready = False
    try:
        while True:
            reason = " ".join(publisher.staleness.split())[:200]
            lines = [f"STATUS=The results are {f'stale: {reason}' if reason else 'current'}."]
            lines += [] if ready else ["READY=1"]
            lines += [] if publisher.is_stuck else ["WATCHDOG=1"]
            ready |= _notify(address, lines)
            await asyncio.sleep(beat_s or _LONGEST_BEAT_S)
    finally:
        _notify(address, ["STOPPING=1"])


def _notify(address: str, lines: list[str]) -> bool:
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.setblocking(False)
            abstract = address.startswith("@")
            link.sendto(
                "\n".join(lines).encode(errors="replace"), f"\0{address[1:]}" if abstract else address
            )
    except OSError as error:
        _log.warning("systemd could not be notified: %s", error)
        return False
    return True

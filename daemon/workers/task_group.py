"""The daemon's tasks, and their orderly end."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack
from typing import Any


class TaskGroup:
    """Tasks that run until the stack unwinds. One that fails stops the whole daemon."""

    def __init__(self, stack: AsyncExitStack, stop: asyncio.Event) -> None:
        self._stack, self._stop = stack, stop

    def start(self, job: Coroutine[Any, Any, None], stop: Callable[[], object] | None = None) -> None:
        """`stop` asks the job to end; without it the job is cancelled."""
        task = asyncio.create_task(job)
        task.add_done_callback(self._stop_if_failed)
        self._stack.push_async_callback(self._end, task, stop or task.cancel)

    def subgroup(self) -> "TaskGroup":
        """A separate group, which its owner must `end`."""
        return TaskGroup(AsyncExitStack(), self._stop)

    async def end(self) -> None:
        """End the tasks, the last first. More may be started afterwards."""
        await self._stack.aclose()

    def _stop_if_failed(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and task.exception() is not None:
            self._stop.set()

    async def _end(self, task: asyncio.Task[None], stop: Callable[[], object]) -> None:
        stop()
        await asyncio.wait([task])
        if not task.cancelled():
            task.result()

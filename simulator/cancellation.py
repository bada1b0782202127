"""aiomqtt waits with `asyncio.wait_for`, which on Python 3.11 can swallow a cancellation."""

import asyncio


def heed_cancellation() -> None:
    """Raise the cancellation of this task, if it has had one. Call it between uses of an MQTT client."""
    task = asyncio.current_task()
    if task is not None and task.cancelling():
        raise asyncio.CancelledError

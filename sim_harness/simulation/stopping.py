"""Work that may be ended by a signal, as its ordinary end."""

import asyncio
import signal
from collections.abc import Coroutine
from contextlib import suppress

import uvloop


def run_until_stopped(work: Coroutine[object, object, None]) -> None:
    """Run until the work is done, or SIGTERM or Ctrl-C comes."""

    async def run() -> None:
        task = asyncio.create_task(work)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    uvloop.run(run())

"""The way to end a gRPC call with an error. Servers use this, never `context.abort` itself."""

import asyncio
from functools import partial
from typing import Any, NoReturn, TypeAlias

import grpc

Context: TypeAlias = grpc.aio.ServicerContext[Any, Any]


async def abort(context: Context, code: grpc.StatusCode, cause: str) -> NoReturn:
    """End the call, and let go of its request as soon as its task is over.

    gRPC keeps the error in the call, and the error's traceback holds the handler's frames, which
    hold the call and its request. Only the garbage collector would free that ring, and it counts
    objects, not bytes: a few hundred refusals can take gigabytes before it runs.
    """
    try:
        await context.abort(code, cause)
    except grpc.aio.AbortError as error:
        if task := asyncio.current_task():
            # Not now, since each frame that the error passes on its way up joins the traceback.
            task.add_done_callback(partial(_drop_frames, error))
        raise


def _drop_frames(error: BaseException, _: object) -> None:
    error.__traceback__ = error.__context__ = None

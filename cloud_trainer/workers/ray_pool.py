"""A Ray cluster behind the same interface as the local processes."""

import logging
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, InvalidStateError
from contextlib import contextmanager, redirect_stdout, suppress
from functools import partial
from typing import Any, ParamSpec, TypeVar

import grpc
import ray
from ray.exceptions import RayTaskError
from threadpoolctl import threadpool_limits

from edge_agent.errors import FreshedgeError
from edge_agent.rpc.address import Address
from edge_agent.rpc.channels import dial_options, target

_P = ParamSpec("_P")
_T = TypeVar("_T")

_ANSWER_SECONDS = 5
_RETRIES = 5
"""Of a call whose worker or node died. One that raised is not run again."""


@contextmanager
def ray_pool(text: str) -> Iterator[Executor]:
    """Join the cluster whose head is at HOST:PORT. Leaving it ends the calls that still run."""
    address = Address.after("--ray", text)
    _check_answers(address)
    # Ray tells of a dead worker on standard output, which belongs to the command's results.
    with redirect_stdout(sys.stderr):
        _join(address)
        try:
            yield _RayExecutor()
        finally:
            ray.shutdown()


def _join(address: Address) -> None:
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        ray.init(str(address), log_to_driver=False, logging_level=logging.CRITICAL)
    except (ConnectionError, RuntimeError, ValueError) as error:
        cause = error.__cause__ or error
        raise FreshedgeError(f"--ray {address}: cannot join the cluster: {cause}") from None


def _check_answers(address: Address) -> None:
    """Ray itself would try a wrong address for minutes, and fill the terminal meanwhile."""
    with grpc.insecure_channel(target(address), dial_options(address)) as channel:
        ask: grpc.UnaryUnaryMultiCallable[bytes, bytes] = channel.unary_unary(
            "/ray.rpc.NodeInfoGcsService/GetClusterId"
        )
        try:
            ask(b"", timeout=_ANSWER_SECONDS)
        except grpc.RpcError as error:
            # A cluster that wants a token is there, and Ray knows where to find the token.
            if error.code() != grpc.StatusCode.UNAUTHENTICATED:
                raise FreshedgeError(f"--ray {address}: no Ray cluster answers there") from None


class _RayExecutor(Executor):
    def __init__(self) -> None:
        self._task = ray.remote(num_cpus=1, max_retries=_RETRIES)(_call)

    def submit(self, fn: Callable[_P, _T], /, *args: _P.args, **kwargs: _P.kwargs) -> Future[_T]:
        future: Future[_T] = Future()
        reference = self._task.remote(pickle.dumps(partial(fn, *args, **kwargs)))
        reference.future().add_done_callback(partial(_pass_on, future))
        return future


def _call(pickled: bytes) -> bytes:
    """Plain pickles both ways, as between local processes: Ray's own arrays are read-only."""
    call = pickle.loads(pickled)
    with threadpool_limits(1):
        return pickle.dumps(call())


def _pass_on(future: Future[Any], answer: Future[bytes]) -> None:
    with suppress(InvalidStateError):  # the caller has cancelled it
        error = answer.exception()
        if error is None:
            future.set_result(pickle.loads(answer.result()))
        elif isinstance(error, RayTaskError):
            future.set_exception(error.cause)
        else:
            future.set_exception(FreshedgeError(f"the Ray cluster lost a task: {error}"))

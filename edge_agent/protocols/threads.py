"""Blocking calls to the network. In a pool of threads, a few hung ones would hold up the rest."""

import asyncio
import ipaddress
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import ParamSpec, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")


class ThreadEach(ThreadPoolExecutor):
    """An executor with a thread for each call, for which the process does not wait at exit."""

    def submit(self, fn: Callable[_P, _T], /, *args: _P.args, **kwargs: _P.kwargs) -> Future[_T]:
        future = Future[_T]()
        future.set_running_or_notify_cancel()

        def run() -> None:
            try:
                future.set_result(fn(*args, **kwargs))
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        return future


class Hosts:
    """A resolver of host names, with one thread for each name that is being looked up."""

    def __init__(self) -> None:
        self._lookups: dict[str, Future[list[str]]] = {}

    async def addresses(self, host: str) -> list[str]:
        """The host's addresses, IPv4 first. Raises `socket.gaierror` if it has none."""
        with suppress(ValueError):
            return [str(ipaddress.ip_address(host))]
        if host not in self._lookups or self._lookups[host].done():
            self._lookups[host] = ThreadEach().submit(_look_up, host)
        return await asyncio.wrap_future(self._lookups[host])


def _look_up(host: str) -> list[str]:
    found = sorted(socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM), key=lambda row: row[0])
    # Unlike the bare address, this form keeps the interface of a link-local one.
    return [socket.getnameinfo(row[4], socket.NI_NUMERICHOST)[0] for row in found]

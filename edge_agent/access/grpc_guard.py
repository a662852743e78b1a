"""The interceptor that checks every gRPC call against its row in `calls.py`."""

import asyncio
import inspect
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing, suppress
from typing import Any

import grpc

from edge_agent.access.caller import certificate_of, is_loopback_peer
from edge_agent.access.calls import OPERATORS, RULES, Rule
from edge_agent.access.keyring import Keyring
from edge_agent.rpc.abort import abort

_Refusal = tuple[grpc.StatusCode, str]
_Check = Callable[[Any], _Refusal | None]
_DENIED = grpc.StatusCode.PERMISSION_DENIED
_HANDLER_KINDS: dict[str, Callable[..., Any]] = {
    "unary_unary": grpc.unary_unary_rpc_method_handler,
    "unary_stream": grpc.unary_stream_rpc_method_handler,
    "stream_unary": grpc.stream_unary_rpc_method_handler,
    "stream_stream": grpc.stream_stream_rpc_method_handler,
}


class GrpcGuard(grpc.aio.ServerInterceptor):
    """The guard of a port with TLS, or beyond loopback. A plain one on loopback needs none."""

    def __init__(self, keyring: Keyring | None, lists_keys: Callable[[], bool]) -> None:
        self._keyring, self._lists_keys = keyring, lists_keys
        self._handlers: dict[str, Any] = {}
        self._streams: dict[asyncio.Task[Any], tuple[Any, _Check]] = {}
        self._endings: set[asyncio.Task[None]] = set()
        if keyring:
            keyring.on_change.append(self._end_refused_streams)

    async def intercept_service(
        self, continuation: Callable[[Any], Awaitable[Any]], handler_call_details: Any
    ) -> Any:
        method = handler_call_details.method
        if (handler := self._handlers.get(method)) is None:
            # With no handler gRPC answers UNIMPLEMENTED, by which tools find a version in common.
            if (handler := await continuation(handler_call_details)) is None:
                return None
            if check := self._check_of(method):
                handler = self._guarded(handler, check)
            self._handlers[method] = handler
        return handler

    def _check_of(self, method: str) -> _Check | None:
        rule, name = RULES.get(method), method.rpartition("/")[2]
        if rule is None:
            return lambda _: (_DENIED, f"no role may call {name}")
        if keyring := self._keyring:
            return lambda context: self._by_certificate(keyring, rule, name, context)
        if rule.roles == OPERATORS.roles:
            return lambda context: self._by_address(rule, name, context)
        return None

    def _by_certificate(
        self, keyring: Keyring, rule: Rule, name: str, context: Any
    ) -> _Refusal | None:
        try:
            holder = keyring.admit(certificate_of(context))
        except ValueError as error:
            return grpc.StatusCode.UNAUTHENTICATED, str(error)
        if holder.role not in rule.roles:
            roles = " and ".join(f"{role}s" for role in sorted(rule.roles))
            return _DENIED, f"{name} is for {roles}, and this is the certificate of {holder}"
        return self._by_address(rule, name, context) if rule.carries_policy else None

    def _by_address(self, rule: Rule, name: str, context: Any) -> _Refusal | None:
        if is_loopback_peer(context.peer()):
            return None
        if not rule.carries_policy:
            return _DENIED, f"without TLS this node takes {name} only from its own machine"
        if not self._lists_keys():
            return _DENIED, "this node lists no trusted_keys, so takes policies only from loopback"
        return None

    def _guarded(self, handler: Any, check: _Check) -> Any:
        """gRPC tells a generator from a coroutine by inspection, so each needs its like."""
        kind = next(kind for kind in _HANDLER_KINDS if getattr(handler, kind))
        serve = getattr(handler, kind)

        async def admit(context: Any) -> None:
            if refusal := check(context):
                await abort(context, *refusal)
            if kind != "unary_unary" and (task := asyncio.current_task()):
                self._streams[task] = context, check
                task.add_done_callback(self._streams.pop)

        async def answer(request: Any, context: Any) -> Any:
            await admit(context)
            return await serve(request, context)

        async def generate(request: Any, context: Any) -> AsyncIterator[Any]:
            await admit(context)
            async with aclosing(serve(request, context)) as responses:
                async for response in responses:
                    yield response

        return _HANDLER_KINDS[kind](
            generate if inspect.isasyncgenfunction(serve) else answer,
            handler.request_deserializer,
            handler.response_serializer,
        )

    def _end_refused_streams(self) -> None:
        """A link or a watch can last for months, so it is checked again after a revocation."""
        for task, (context, check) in self._streams.items():
            if not context.done() and (refusal := check(context)):
                ending = asyncio.create_task(_end(task, context, refusal))
                self._endings.add(ending)
                ending.add_done_callback(self._endings.discard)


async def _end(task: asyncio.Task[Any], context: Any, refusal: _Refusal) -> None:
    # First, since the status would wait for ever behind the writes to a caller that reads nothing.
    task.cancel()
    with suppress(grpc.aio.BaseError):
        await abort(context, *refusal)

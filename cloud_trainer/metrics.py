"""The Prometheus metrics of `retrain --metrics`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, TypeAlias, get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    ProcessCollector,
    disable_created_metrics,
    start_http_server,
)

from edge_agent.errors import FreshedgeError
from edge_agent.rpc.address import Address

RoundOutcome: TypeAlias = Literal[
    "deployed", "canary_stopped", "no_better", "too_little_demand", "too_few_samples", "failed"
]


class TrainerMetrics:
    """The trainer's metrics, with their labels bound."""

    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = registry = CollectorRegistry()
        ProcessCollector(namespace="freshedge", registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"freshedge_trainer_{name}", meaning, labels, registry=registry)

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"freshedge_trainer_{name}", meaning, labels, registry=registry)

        rounds = counter("rounds", "Rounds of pulling, training and trying.", "outcome")
        self.rounds = {outcome: rounds.labels(outcome) for outcome in get_args(RoundOutcome)}
        self.last_round = gauge("last_round_timestamp_seconds", "When the last round ended.")
        self.held_back_cost = gauge("held_back_cost", "In the last round that trained.", "policy")
        """Labelled `new` and `running`."""
        self.log_requests = gauge("log_requests", "Reads in the log that was last pulled.")
        self.steps = counter("steps", "Training steps.")
        self.training_seconds = counter("training_seconds", "Time spent on training steps.")


@contextmanager
def serving(metrics: TrainerMetrics, address: str) -> Iterator[None]:
    """Answer scrapes at `HOST:PORT` within this block."""
    host, port = Address.after("--metrics", address)
    try:
        server, _ = start_http_server(port, host, metrics.registry)
    except OSError as error:
        raise FreshedgeError(f"cannot serve metrics on {address}: {error.strerror}") from None
    with server:
        try:
            yield
        finally:
            server.shutdown()

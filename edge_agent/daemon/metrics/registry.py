"""The metrics that `/metrics` shows. No label grows with the number of sensors."""

from itertools import product
from typing import Literal, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info, ProcessCollector

from edge_agent.daemon.metrics.reads import DELAY_BOUNDS_SECONDS, ReadMetrics

Cause = Literal["refresh", "demand"]
DropCause = Literal["no_request", "idle", "stalled", "full"]
Result = Literal["ok", "unchanged", "failed"]


class Metrics:
    """One node's metrics, with their labels bound, so that each counter is there from 0."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(namespace="freshedge", registry=registry)
        self.reads = ReadMetrics()
        registry.register(self.reads)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"freshedge_{name}", meaning, labels, registry=registry)

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"freshedge_{name}", meaning, labels, registry=registry)

        def seconds(name: str, meaning: str) -> Histogram:
            return Histogram(
                f"freshedge_{name}", meaning, buckets=DELAY_BOUNDS_SECONDS, registry=registry
            )

        self.http_connections = gauge("http_connections", "Connections open on the HTTP port.")
        self.unsent_reply_bytes = gauge("unsent_reply_bytes", "Of large replies not yet taken.")
        dropped = counter("dropped_connections", "Slow or idle connections closed.", "cause")
        self.dropped_connections: dict[DropCause, Counter] = {
            cause: dropped.labels(cause) for cause in get_args(DropCause)
        }
        self.evictions = counter("evictions", "Samples let go to make room.")
        self.bypasses = counter("bypasses", "Samples that were offered and not admitted.")
        fetches = counter("fetches", "Fetches ended.", "cause", "result")
        self.fetches: dict[tuple[Cause, Result], Counter] = {
            labels: fetches.labels(*labels) for labels in product(get_args(Cause), get_args(Result))
        }
        messages = counter("messages", "Messages that sensors sent unasked.", "result")
        self.messages: dict[Result, Counter] = {r: messages.labels(r) for r in get_args(Result)}
        self.fetch_seconds = seconds("fetch_seconds", "How long fetches took.")
        self.energy = counter("energy_joules", "Energy charged for fetches, failed or not.")
        self.traffic = counter("traffic_bytes", "Traffic charged for copies to other leaves.")
        self.prices = counter("cost_price", "The prices of that energy and that traffic.")
        self.epochs = counter("epochs", "Epochs ended.")
        self.late_epochs = counter("late_epochs", "Epochs skipped because the node was behind.")
        self.decision_seconds = seconds("decision_seconds", "How long each epoch's decision took.")
        self.policy = Info("freshedge_policy", "The policies in force.", registry=registry)
        self.fallback = gauge(
            "policy_fallback", "1 while a rule stands in for a policy.", "decision"
        )
        pushes = counter("policy_pushes", "Policies pushed.", "result")
        self.accepted, self.refused = pushes.labels("accepted"), pushes.labels("refused")
        self.shadow_cost = gauge("shadow_cost", "So far, in the running shadow.", "policy")
        """Labelled `current` and `candidate`. Cleared when no shadow runs."""
        self.canaries = counter("canaries", "Canaries that this node led.", "verdict")
        """Labelled `better`, `worse` and `not enough evidence`."""
        reloads = counter("reloads", "Reloads of the fleet file.", "result")
        self.reloads_accepted = reloads.labels("accepted")
        self.reloads_refused = reloads.labels("refused")
        self.state_saves = counter("state_saves", "Batches written to the state folder.")
        self.state_faults = counter("state_faults", "Failed saves, and damaged files put aside.")
        self.state_failing = gauge("state_failing", "1 while the state cannot be saved.")

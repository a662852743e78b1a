"""What `/metrics` shows. No label grows with the number of sensors."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info, ProcessCollector

from edge_agent.statuses import STATUS_WORDS, TIER_WORDS

_SECONDS = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10)


class Metrics:
    """One node's metrics, with their labels bound."""

    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"freshedge_{name}", meaning, labels, registry=registry)

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"freshedge_{name}", meaning, labels, registry=registry)

        def seconds(name: str, meaning: str) -> Histogram:
            return Histogram(f"freshedge_{name}", meaning, buckets=_SECONDS, registry=registry)

        reads = counter("reads", "Reads answered.", "status")
        self.reads = {status: reads.labels(word) for status, word in STATUS_WORDS.items()}
        self.misses = counter("misses", "Reads that the cache could not answer.")
        hits = counter("hits", "Fresh reads, by who answered them.", "tier")
        self.hits = {tier: hits.labels(word) for tier, word in TIER_WORDS.items()}
        self.evictions = counter("evictions", "Samples let go to make room.")
        self.bypasses = counter("bypasses", "Samples that were offered and not admitted.")
        fetches = counter("fetches", "Fetches begun.", "cause")
        self.refreshes, self.demand_fetches = fetches.labels("refresh"), fetches.labels("demand")
        self.fetch_failures = counter("fetch_failures", "Fetches that gave no sample.")
        self.fetch_seconds = seconds("fetch_seconds", "How long fetches took.")
        self.energy = counter("energy_joules", "Energy charged for fetches, failed or not.")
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
        self.energy_spent = gauge("energy_spent_joules", "On present sensors, restarts included.")
        self.state_saves = counter("state_saves", "Batches written to the state folder.")
        self.state_faults = counter("state_faults", "Failed saves, and damaged files put aside.")
        self.state_failing = gauge("state_failing", "1 while the state cannot be saved.")
        self.uplink_up = gauge("uplink_up", "1 while the node is connected to its parent.")
        self.children = gauge("children", "Children that are connected.")
        self.unanswering = gauge("nodes_down", "Neighbours and linked nodes that do not answer.")
        self.held_bytes = gauge("held_bytes", "Of the payloads in a bounded cache.")
        self.samples = gauge("samples", "Sources of which the node holds a sample.")

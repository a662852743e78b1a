"""The gauges that are worked out at each scrape, and so cost nothing between two."""

from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from edge_agent.access.keyring import Keyring
from edge_agent.daemon.health import count_sensors
from edge_agent.daemon.node import Node


class StateMetrics(Collector):
    """They follow a reload of the fleet file and of the certificates."""

    def __init__(self, node: Node, keyring: Keyring | None) -> None:
        self._node, self._keyring = node, keyring

    def collect(self) -> Iterator[Metric]:
        place, sensors = self._node.place, count_sensors(self._node)
        children = place.fleet.tree.parent.count(place.node)
        yield _gauge("sensors", "The node's own sensors.", sensors.own)
        yield _gauge("sensors_down", "Own sensors whose last try gave no value.", sensors.down)
        yield _gauge(
            "sensors_out_of_budget", "Own sensors that cannot pay a fetch.", sensors.out_of_budget
        )
        yield _gauge("has_parent", "1 unless the node is the root.", place.parent is not None)
        yield _gauge("children_expected", "Children in the fleet file.", children)
        yield _gauge("epoch_seconds", "The length of an epoch.", place.fleet.spec.epoch_seconds)
        if self._keyring:
            yield _gauge(
                "certificate_expiry_timestamp_seconds",
                "When the node's certificate, or an authority's, ends.",
                self._keyring.earliest_expiry().timestamp(),
            )


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(f"freshedge_{name}", meaning, value)

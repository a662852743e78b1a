"""The dashboard's three kinds of panel."""

from collections.abc import Mapping

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, table, timeseries
from grafana_foundation_sdk.models.common import BigValueGraphMode
from grafana_foundation_sdk.models.dashboard import (
    DataSourceRef,
    DataTransformerConfig,
    Threshold,
    ThresholdsMode,
)
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

Panel = stat.Panel | table.Panel | timeseries.Panel

DATASOURCE = DataSourceRef(type_val="prometheus", uid="prometheus")


def figure(title: str, query: str, unit: str = "short", *, is_fault: bool = False) -> Panel:
    """One present value, a sixth of the width. A count of faults is red unless it is 0."""
    steps = [Threshold(color="text")]
    if is_fault:
        steps = [Threshold(color="green"), Threshold(value=1, color="red")]
    return (
        stat.Panel()
        .title(title)
        .datasource(DATASOURCE)
        .span(4)
        .height(4)
        .unit(unit)
        .graph_mode(BigValueGraphMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .thresholds(dashboard.ThresholdsConfig().mode(ThresholdsMode.ABSOLUTE).steps(steps))
        .with_target(_target(query).instant())
    )


def graph(title: str, unit: str, queries: Mapping[str, str], description: str = "") -> Panel:
    """Values over time, a third of the width. `queries` is by legend."""
    panel = (
        timeseries.Panel()
        .title(title)
        .description(description)
        .datasource(DATASOURCE)
        .span(8)
        .height(8)
        .unit(unit)
        .min(0)
        .legend(common.VizLegendOptions().show_legend(True))
    )
    for number, (legend, query) in enumerate(queries.items()):
        panel.with_target(_target(query, number).range().legend_format(legend))
    return panel


def labels(title: str, query: str) -> Panel:
    """The labels of the present series as a table, the whole width."""
    hidden = {"excludeByName": {"Time": True, "Value": True}}
    return (
        table.Panel()
        .title(title)
        .datasource(DATASOURCE)
        .span(24)
        .height(7)
        .show_header(True)
        .with_target(_target(query).instant().format(PromQueryFormat.TABLE))
        .with_transformation(DataTransformerConfig(id_val="organize", options=hidden))
    )


def _target(query: str, number: int = 0) -> prometheus.Dataquery:
    return prometheus.Dataquery().ref_id(chr(ord("A") + number)).expr(query)

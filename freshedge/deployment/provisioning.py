"""The configuration of Prometheus and Grafana, and its paths in their containers."""

from pathlib import PurePosixPath

from edge_agent.access.credentials import AUTHORITIES_FILE, TOKEN_FILE
from freshedge.deployment import layout
from freshedge.deployment.plan import DeploymentPlan
from freshedge.deployment.yaml_text import InlineList

PROMETHEUS = PurePosixPath("/etc/prometheus/prometheus.yml")
ALERTS = PurePosixPath("/etc/prometheus/alerts.yml")
DATASOURCES = PurePosixPath("/etc/grafana/provisioning/datasources/grafana-datasources.yml")
PROVIDERS = PurePosixPath("/etc/grafana/provisioning/dashboards/grafana-dashboards.yml")
DASHBOARD = PurePosixPath("/etc/grafana/dashboards/dashboard.json")

_SCRAPE_INTERVAL = "15s"


def documents(plan: DeploymentPlan) -> dict[str, object]:
    """By the name of each one's file."""
    datasource = {
        "name": "Prometheus",
        "uid": "prometheus",
        "type": "prometheus",
        "access": "proxy",
        "url": f"http://{layout.PROMETHEUS}",
        "isDefault": True,
        "jsonData": {"timeInterval": _SCRAPE_INTERVAL},
    }
    provider = {"name": "freshedge", "type": "file", "options": {"path": str(DASHBOARD.parent)}}
    return {
        PROMETHEUS.name: _prometheus(plan),
        DATASOURCES.name: {"apiVersion": 1, "datasources": [datasource]},
        PROVIDERS.name: {"apiVersion": 1, "providers": [provider]},
    }


def _prometheus(plan: DeploymentPlan) -> dict[str, object]:
    fleet = plan.fleet
    nodes = {
        "job_name": "freshedge",
        "scheme": "https",
        "tls_config": {"ca_file": str(layout.KEYS / AUTHORITIES_FILE)},
        "authorization": {"credentials_file": str(layout.KEYS / TOKEN_FILE)},
        "static_configs": [
            {"targets": InlineList([str(fleet.http_address(node))]), "labels": {"node": name}}
            for node, name in enumerate(fleet.tree.names)
        ],
    }
    trainer = {
        "job_name": "freshedge-trainer",
        "static_configs": [{"targets": InlineList([str(layout.TRAINER_METRICS)])}],
    }
    return {
        "global": {"scrape_interval": _SCRAPE_INTERVAL, "evaluation_interval": _SCRAPE_INTERVAL},
        "rule_files": InlineList([ALERTS.name]),
        "scrape_configs": [nodes, trainer] if plan.trains else [nodes],
    }

import re
import subprocess
from pathlib import Path

import yaml

from freshedge import deployment
from tests.scraping import MANUAL

ALERTS = Path(deployment.__file__).parent / "monitoring/alerts.yml"
CASES = Path(__file__).with_name("alert_cases.yml")
RULES = [rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]]
NAMES = [rule["alert"] for rule in RULES]


def test_promtool_passes_the_cases(program):
    command = [program("promtool"), "test", "rules", CASES]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def test_each_alert_has_a_case_that_fires_and_one_that_does_not():
    tests = yaml.safe_load(CASES.read_text())["tests"]
    cases = {(c["alertname"], "exp_alerts" in c) for test in tests for c in test["alert_rule_test"]}
    assert cases == {(name, fires) for name in NAMES for fires in (True, False)}


def test_the_manual_has_a_remedy_for_each_alert_and_no_other():
    rows = re.findall(
        r"^\| `(Freshedge\w+)` \| \w+ \| .+ \| .+ \|$", MANUAL.read_text(), re.MULTILINE
    )
    assert rows == NAMES

import pytest
import tomli_w

ROOT, LEAF = "облако", '-it\'s "$HOME" ${X} #1: 納屋'


@pytest.fixture
def farm(tmp_path):
    """A user's fleet file, with awkward names, and secrets that only the leaf needs."""
    home = tmp_path / "my $farm: 1"
    home.mkdir()
    (home / "token").write_text("hush-file\n")
    nodes = [{"name": LEAF, "parent": ROOT}, {"name": ROOT}, {"name": "1e3", "parent": ROOT}]
    pump = {"name": "pump", "node": LEAF, "headers": {"Token": "$${ ${file:token}"}}
    pump["source"] = "http://host.docker.internal/?key=${PUMP_KEY}"
    door = {"name": "door", "node": "1e3", "source": "mqtt://broker.invalid/door"}
    document = {"insecure": True, "node": nodes, "sensor": [pump, door]}
    (home / "farm.toml").write_text(tomli_w.dumps(document), "utf-8")
    return home / "farm.toml"

import shutil

import pytest

from edge_agent.access.holders import Holder, Role
from edge_agent.access.keyring import Keyring
from edge_agent.fleet.loading import read_fleet
from edge_agent.policy import signing
from edge_agent.sources.credentials import sources_of
from freshedge.cli import run
from tests.freshedge.deployment.conftest import LEAF, ROOT


@pytest.fixture
def start(farm, tmp_path):
    """Writes the folder, runs its first container's command, and gives all the volumes' files."""
    out, keys = tmp_path / "out", tmp_path / "keys"

    def start():
        assert run(["deploy", str(farm), "--out", str(out)]) == 0
        (out / "files").mkdir(exist_ok=True)
        shutil.copy(farm.with_name("token"), out / "files/0")
        assert run(["deploy", str(out / "fleet.toml"), f"--first-start={keys}"]) == 0
        files = filter(lambda path: path.is_file(), keys.rglob("*"))
        return {str(path.relative_to(keys)): path.read_bytes() for path in files}

    return start


def test_each_volume_has_what_its_holder_needs_and_no_more(start, tmp_path, monkeypatch):
    files, keys = start(), tmp_path / "keys"
    leaf = Holder(Role.NODE, LEAF).folder
    for name in (ROOT, LEAF):
        assert Keyring(keys / Holder(Role.NODE, name).folder, name).credentials.holder.name == name
    fleet = read_fleet(keys / leaf / "fleet.toml", to_serve=True)
    assert not fleet.spec.insecure
    signers = (keys / f"operators/{name}/signing.key" for name in ("trainer", "operator"))
    assert fleet.spec.trusted_keys == [signing.public_key_of(signing.read_key(s)) for s in signers]
    monkeypatch.setenv("PUMP_KEY", "k")
    assert sources_of(fleet, [0])[0].headers == {"Token": "${ hush-file"}
    assert [name for name, content in files.items() if b"hush" in content] == [f"{leaf}/files/0"]
    watchers = {name for name in files if name.startswith(("prometheus", "grafana"))}
    assert watchers == {"prometheus/ca.pem", "prometheus/token", "grafana/password"}
    assert files["prometheus/token"] == files[f"{leaf}/token"]
    assert {(keys / name).stat().st_mode & 0o777 for name in files} == {0o600}


def test_a_later_start_keeps_all_and_a_new_one_shares_nothing(start, tmp_path):
    first = start()
    assert start() == first
    shutil.rmtree(tmp_path / "keys")
    same = {name.rpartition("/")[2] for name, _ in start().items() & first.items()}
    assert same <= {"revoked.json", "0"}


def test_a_secret_that_is_no_longer_named_leaves_the_volume(start, farm):
    start()
    farm.write_text(farm.read_text().replace("${file:token}", "none"))
    assert not [name for name, content in start().items() if b"hush" in content]

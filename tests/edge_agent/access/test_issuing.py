import json
import os
import shutil
from datetime import UTC, datetime, timedelta

import pytest

from edge_agent.access.certificates import hosts_of
from edge_agent.access.credentials import read_credentials
from edge_agent.access.keyring import Keyring
from edge_agent.errors import BadInputError
from tests.daemons import write_fleet
from tests.tls import Certs

LOOPBACK = {"localhost", "127.0.0.1", "::1"}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_command_makes_private_folders_once(tmp_path, cli):
    path, out = write_fleet(tmp_path / "fleet.toml", []), tmp_path / "new" / "certs"
    made = json.loads(cli("certs", path, "--out", out, "--json", umask=0).stdout)["holders"]
    assert [(os.path.relpath(each["folder"], out), each["change"]) for each in made] == [
        ("nodes/gateway", "made"),
        ("readers/reader", "made"),
        ("operators/operator", "made"),
    ]
    for each in [out, *out.rglob("*")]:
        assert each.stat().st_mode & 0o777 == (0o700 if each.is_dir() else 0o600), each
    before = contents(out)
    assert cli("certs", path, "--out", out).stdout.count("kept") == 3
    assert contents(out) == before
    authority_key = before[out / "authority" / "current.pem"].splitlines()[-2]
    assert sum(authority_key in content for content in before.values()) == 1


def test_only_what_is_missing_or_unusable_is_made(certs):
    shutil.rmtree(certs.of("reader"))
    (certs.of("operator") / "key.pem").write_text("cut short")
    (certs.of("node", "gateway") / "token").unlink()
    assert certs.issue(operators=["ada"]) == {
        "node:gateway": "updated",
        "reader:reader": "made",
        "operator:ada": "made",
        "operator:operator": "renewed",
    }
    assert set(certs.issue(datetime.now(UTC) + timedelta(days=729)).values()) == {"kept"}
    assert set(certs.issue(datetime.now(UTC) + timedelta(days=731)).values()) == {"renewed"}
    assert list(certs.issue(renew=True).values()) == ["renewed"] * 4


def test_any_name_has_a_folder_of_its_own(tmp_path):
    names = [
        "../../x",
        "a/b",
        "a_b",
        "a%2Fb",
        "..",
        "-f",
        "納屋",
        "é" * 300,
        "é" * 301,
        "a,OU=node",
    ]
    parents = {name: None if name == names[0] else names[0] for name in names}
    certs = Certs(write_fleet(tmp_path / "fleet.toml", [], parents), operators=names)
    for role in ("node", "operator"):
        folders = list((certs.out / f"{role}s").iterdir())
        assert {read_credentials(each).holder for each in folders} == {(role, n) for n in names}
    assert certs.of("node", "納屋").name == "納屋"
    assert {each.name for each in tmp_path.iterdir()} == {"fleet.toml", "certs"}
    assert set(certs.issue().values()) == {"kept"}


def test_hosts_come_from_the_file_and_the_flag_and_stay(tmp_path):
    keys = {"a=1": {"grpc": "Bücher.example:1", "http": "[2001:DB8::1]:2", "listen": "0.0.0.0"}}
    certs = Certs(write_fleet(tmp_path / "fleet.toml", [], {"a=1": None, "b": "a=1"}, keys))
    assert certs.issue(hosts=["a=1=192.0.2.1"])["node:b"] == "kept"
    certs.issue(hosts=["all.example"])
    certs.issue(renew=True)
    first, second = (read_credentials(certs.of("node", name)) for name in ("a=1", "b"))
    assert hosts_of(second.certificate) == {*LOOPBACK, "all.example"}
    own = {"xn--bcher-kva.example", "2001:db8::1", "192.0.2.1"}
    assert hosts_of(first.certificate) == {*LOOPBACK, "all.example", *own}


@pytest.mark.parametrize(
    ("order", "cause"),
    [
        ({"readers": [""]}, "--reader '': a name is not empty"),
        ({"operators": ["a\n"]}, "no control characters"),
        ({"operators": ["\udcff"]}, "not valid UTF-8"),
        ({"hosts": ["gatewy=x"]}, "did you mean 'gateway'"),
        ({"hosts": ["x:7400"]}, "not a host name"),
        ({"hosts": ["*.freshedge.invalid"]}, "not a host name"),
        ({"hosts": ["g0.x.FreshEdge.invalid."]}, "kept for nodes"),
        ({"revoke": ["operator"]}, "did you mean 'operator:operator'"),
        ({"rotation": "drop"}, "the next step is add"),
    ],
)
def test_a_wrong_flag_changes_nothing(certs, order, cause):
    before = contents(certs.out)
    with pytest.raises(BadInputError, match=cause):
        certs.issue(renew=True, new_token=True, **order)
    assert contents(certs.out) == before


def test_a_lost_authority_is_not_replaced_in_silence(certs):
    shutil.rmtree(certs.out / "authority")
    with pytest.raises(BadInputError, match=r"current\.pem: is missing"):
        certs.issue()


def test_the_earliest_expiry(certs):
    now = datetime.now(UTC).replace(microsecond=0)
    certs.issue(now, renew=True, days=3)
    keyring = Keyring(certs.of("node", "gateway"), "gateway")
    assert keyring.earliest_expiry() == now + timedelta(days=3)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("cert.pem", None, r"cert\.pem: No such file"),
        ("cert.pem", "", "the certificate is damaged"),
        ("key.pem", "", "the key is damaged"),
        ("key.pem", "foreign", "the key is not the certificate's"),
        ("ca.pem", "", r"ca\.pem: damaged"),
        ("ca.pem", "foreign", r"no authority in ca\.pem signed"),
        ("token", "\n", "token: a token is one word"),
        ("revoked.json", None, r"revoked\.json: No such file"),
        ("revoked.json", '{"version": 2, "generations": {}}', "a later release"),
    ],
)
def test_a_faulty_folder_is_refused_with_its_cause(certs, name, content, cause):
    path = certs.of("node", "gateway") / name
    path.unlink()
    if content == "foreign":
        shutil.copy(Certs(certs.fleet_path, "foreign").of("reader") / name, path)
    elif content is not None:
        path.write_text(content)
    with pytest.raises(BadInputError, match=cause):
        Keyring(path.parent, "gateway")

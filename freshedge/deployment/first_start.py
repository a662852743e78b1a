"""The first container's job, which fills each other container's volume with its keys."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from edge_agent.access.authority import write_if_changed
from edge_agent.access.credentials import AUTHORITIES_FILE, MAX_FILE_BYTES, TOKEN_FILE
from edge_agent.access.holders import Holder, Role
from edge_agent.access.issuing import Issued, IssueRequest, issue_all
from edge_agent.fleet.fleet import Fleet
from edge_agent.formats.files import read_bytes
from edge_agent.policy import signing
from freshedge.deployment import layout
from freshedge.deployment.sensor_secrets import needs_by_node
from sim_harness.fleet_text import fleet_text

_SIGNERS = (layout.TRAINER, layout.OPERATOR)
_READERS = (layout.USERS, layout.READER)


def fill_volumes(fleet: Fleet, keys: Path) -> list[Issued]:
    """Make what is missing, and keep the rest. Each volume is mounted at its folder in `keys`."""
    order = IssueRequest([each.name for each in _READERS], [each.name for each in _SIGNERS])
    issued = issue_all(fleet, keys, order)
    with _privately():
        made = [_public_key(keys / each.folder / layout.SIGNING_KEY_FILE) for each in _SIGNERS]
        text = fleet_text(fleet.changed(trusted_keys=[*fleet.spec.trusted_keys, *made])).encode()
        nodes = [Holder(Role.NODE, name) for name in fleet.tree.names]
        holders = [*nodes, *_SIGNERS, layout.USERS]
        for holder in holders:
            write_if_changed(keys / holder.folder / layout.FLEET_FILE, text)
        for holder, needs in zip(nodes, needs_by_node(fleet), strict=True):
            _copy_files(fleet.path.parent, keys / holder.folder, needs.files)
        _fill_watchers(keys)
    if os.geteuid() == 0:
        for holder in holders:
            _give(keys / holder.folder, layout.USER_ID)
        _give(keys / layout.PROMETHEUS.host, layout.PROMETHEUS_USER_ID)
        _give(keys / layout.GRAFANA.host, layout.GRAFANA_USER_ID)
    return issued


def _public_key(path: Path) -> str:
    if path.exists():
        return signing.public_key_of(signing.read_key(path))
    return signing.write_new_key(path)


def _copy_files(source: Path, folder: Path, names: set[str]) -> None:
    """A mounted secret would be its owner's alone, and no node runs as that user."""
    for old in folder.glob(f"{layout.SENSOR_FILES}/*"):
        if str(old.relative_to(folder)) not in names:
            old.unlink()
    (folder / layout.SENSOR_FILES).mkdir(exist_ok=True)
    for name in names:
        write_if_changed(folder / name, read_bytes(source / name, MAX_FILE_BYTES))


def _fill_watchers(keys: Path) -> None:
    prometheus, grafana = keys / layout.PROMETHEUS.host, keys / layout.GRAFANA.host
    for folder in (prometheus, grafana):
        folder.mkdir(exist_ok=True)
    for name in (AUTHORITIES_FILE, TOKEN_FILE):
        write_if_changed(prometheus / name, (keys / layout.READER.folder / name).read_bytes())
    if not (password := grafana / layout.PASSWORD_FILE).exists():
        write_if_changed(password, f"{secrets.token_urlsafe(24)}\n".encode())


def _give(folder: Path, user_id: int) -> None:
    for path in (folder, *folder.rglob("*")):
        os.chown(path, user_id, user_id, follow_symlinks=False)


@contextmanager
def _privately() -> Iterator[None]:
    mask = os.umask(0o077)
    try:
        yield
    finally:
        os.umask(mask)

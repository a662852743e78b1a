"""Fills in secrets and certificates. Only the node that fetches a sensor ever reads them."""

import math
import os
import re
import ssl
from collections.abc import Callable, Iterable
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

from edge_agent.errors import BadInputError
from edge_agent.fleet.fleet import Fleet
from edge_agent.formats.files import naming, read_lines
from edge_agent.protocols.driver import Source
from edge_agent.protocols.secret_refs import PLACEHOLDER
from edge_agent.protocols.urls import scheme_of

_UNSENDABLE = re.compile(r"[\x00-\x08\x0a-\x1f\x7f\ud800-\udfff]")


def sources_of(fleet: Fleet, items: Iterable[int]) -> list[Source]:
    """Each item's source, ready for its driver. Raises `BadInputError` for a missing secret."""
    credentials = SourceSecrets(fleet)
    return [credentials.source(item) for item in items]


class SourceSecrets:
    """Each secret and certificate is read once, so an item's source is the same every time."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self._folder = fleet, fleet.path.parent
        self._secrets: dict[str, str] = {}
        self._contexts: dict[str | None, ssl.SSLContext] = {}

    def source(self, item: int) -> Source:
        """The item's source, or a `BadInputError` that names the file, the sensor and the key."""
        try:
            return self._source(item)
        except BadInputError as error:
            name = self._fleet.item_specs[item].name
            raise BadInputError(f"{self._fleet.path}: sensor {name!r}: {error}") from None

    def _source(self, item: int) -> Source:
        fleet, spec = self._fleet, self._fleet.item_specs[item]
        if spec.source is None:
            raise BadInputError("needs a source to be served")
        url = urlsplit(self._fill("source", spec.source, lambda secret: quote(secret, safe="")))
        lifetimes = {fleet.sensors[sensor].lifetime_seconds for sensor in fleet.item_sensors[item]}
        items = fleet.items
        has_budget = math.isfinite(items.joules_per_day[item]) and items.energy_j[item] > 0

        def credential(key: str, stated: str | None, in_url: str | None) -> str | None:
            return (in_url and unquote(in_url)) if stated is None else self._fill(key, stated)

        return Source(
            item=item,
            url=url._replace(netloc=url.netloc.rpartition("@")[2]).geturl(),
            timeout_seconds=spec.timeout_seconds,
            has_stated_lifetime={fleet.spec.lifetime_seconds, *lifetimes} != {None},
            headers={name: self._fill("headers", text) for name, text in spec.headers.items()},
            username=credential("username", spec.username, url.username),
            password=credential("password", spec.password, url.password),
            tls=self._tls(spec.ca_file) if "ca_file" in scheme_of(spec.source).keys else None,
            resend_seconds=math.inf if has_budget else float(items.min_interval_seconds[item]),
        )

    def _fill(self, key: str, template: str, encode: Callable[[str], str] = str) -> str:
        try:
            return _sendable(
                PLACEHOLDER.sub(
                    lambda found: "${" if found["plain"] else encode(self._secret(found)), template
                )
            )
        except BadInputError as error:
            raise BadInputError(f"{key}: {error}") from None

    def _secret(self, found: re.Match[str]) -> str:
        if found[0] not in self._secrets:
            self._secrets[found[0]] = self._read_secret(found)
        return self._secrets[found[0]]

    def _read_secret(self, found: re.Match[str]) -> str:
        if name := found["variable"]:
            secret, absent = os.environ.get(name, ""), f"the variable {name} is not set, or empty"
        else:
            path = self._path(found["path"])
            secret, absent = "".join(read_lines(path)), f"{path}: is empty"
        if not (secret := secret.rstrip("\r\n")):
            raise BadInputError(absent)
        return _sendable(secret)

    def _path(self, written: str) -> Path:
        return self._folder / os.path.expanduser(written)  # noqa: PTH111 (Path's may raise)

    def _tls(self, ca_file: str | None) -> ssl.SSLContext:
        if ca_file not in self._contexts:
            try:
                self._contexts[ca_file] = _trusting(self._path(ca_file) if ca_file else None)
            except BadInputError as error:
                raise BadInputError(f"ca_file: {error}") from None
        return self._contexts[ca_file]


def _trusting(path: Path | None) -> ssl.SSLContext:
    if path is None:
        return ssl.create_default_context()
    with naming(path):
        try:
            return ssl.create_default_context(cafile=path)
        except (ssl.SSLError, ValueError):
            raise BadInputError(f"{path}: holds no certificate in PEM form") from None


def _sendable(text: str) -> str:
    if _UNSENDABLE.search(text):
        raise BadInputError("should be one line of text, with no control characters")
    return text

import base64

import aiohttp
import pytest

from tests.daemons import LocalNode

READ = "/v1/readings?sensor=a"


def basic(text):
    return "Basic " + base64.b64encode(text.encode()).decode()


async def test_every_route_but_health_needs_the_token(certs, gateway, sensor):
    token = certs.token()
    wrong = [
        "",
        "Bearer",
        f"Bearer {token[:-1]}",
        f"Bearer {token}0",
        "Bearer é",
        "Basic !a",
        token,
    ]
    for offered in [*wrong, basic(f"{token}:"), basic(token), f"Other {token}"]:
        assert (await gateway.fetch(READ, headers={"Authorization": offered}))[0] == 401, offered
    for path in ("/v1/raw/a", "/v1/sensors", "/metrics", "/", "/healthz/x", f"{READ}&/healthz"):
        status, headers, _ = await gateway.fetch(path)
        assert (status, headers["WWW-Authenticate"]) == (401, 'Basic realm="freshedge"')
    assert not sensor.hits
    for offered in (f"Bearer {token}", f"bearer  {token}", basic(f":{token}"), basic(f"é:{token}")):
        assert (await gateway.fetch(READ, headers={"Authorization": offered}))[0] == 200, offered
    for path in ("/healthz", "/readyz"):
        assert (await gateway.fetch(path))[0] == 200
    with pytest.raises(aiohttp.ClientError):
        async with aiohttp.request("GET", gateway.http.replace("https", "http") + "/healthz"):
            pass


async def test_plain_loopback_answers_only_to_names_that_cannot_be_rebound(certs, run, sensor):
    node = await run(LocalNode(certs.fleet_path))
    for host in ("evil.example", "127.0.0.1.evil.example:8400", "localhost.evil.example", ""):
        assert (await node.fetch(READ, headers={"Host": host}))[0] == 421, host
    assert not sensor.hits
    for host in ("localhost", "LOCALHOST.:9", "127.0.0.1:8400", "[::1]:8400"):
        assert (await node.fetch(READ, headers={"Host": host}))[0] == 200, host


async def test_another_site_gets_no_permission_and_causes_no_fetch(certs, run, sensor):
    node = await run(LocalNode(certs.fleet_path))
    foreign = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    assert (await node.fetch(READ, headers=foreign))[0] == 403
    assert not sensor.hits
    assert (await node.fetch(READ, headers=foreign | {"Sec-Fetch-User": "?1"}))[0] == 200
    asking = {"Origin": "https://evil.example", "Access-Control-Request-Method": "GET"}
    for method in ("GET", "OPTIONS"):
        _, headers, _ = await node.fetch(READ, method, asking)
        assert not [name for name in headers if name.lower().startswith("access-control")]

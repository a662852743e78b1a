import asyncio
import io
import json
import logging
import threading
import warnings

import pytest

from edge_agent.client.client import Client
from edge_agent.daemon.runtime import log_output
from edge_agent.daemon.runtime.log_output import LINES_OF_A_KIND, LINES_OF_A_SUBJECT, logging_events
from tests.daemons import Daemon, free_ports, until, write_fleet

HOSTILE = 'a\n2026-01-01T00:00:00.000Z ERROR forged\r\x1b[2J\x85\u2028\udc80"é %s'
fetcher_log = logging.getLogger("edge_agent.daemon.fetch.fetcher")


@pytest.fixture
def log():
    """The event log, with `lines()` giving what it has written as JSON."""
    stream = io.StringIO()
    with logging_events("barn", as_json=True, stream=stream) as events:
        events.lines = lambda: [json.loads(line) for line in stream.getvalue().splitlines()]
        yield events


def fail(name):
    fetcher_log.warning("sensor %r is failing", name)


@pytest.mark.parametrize("as_json", [False, True])
def test_no_text_breaks_a_line(as_json):
    def crash():
        raise ValueError(HOSTILE)

    stream = io.StringIO()
    with warnings.catch_warnings(), logging_events("barn", as_json=as_json, stream=stream):
        fetcher_log.info("%s", HOSTILE)
        fetcher_log.info("%s", "long" * 100_000 + " and its end")
        warnings.warn(HOSTILE, stacklevel=1)
        (thread := threading.Thread(target=crash)).start()
        thread.join()
    told, long, warned, crashed = lines = stream.getvalue().splitlines()
    assert all(line.isprintable() and len(line) < 5000 for line in lines)
    assert "and its end" in long
    assert "UserWarning" in warned
    assert "in crash" in crashed
    if as_json:
        assert json.loads(told)["message"] == HOSTILE
        assert json.loads(crashed)["traceback"].endswith(HOSTILE)
    else:
        assert told.endswith(r'Z ERROR forged\r\x1b[2J\x85\u2028\udc80"é %s')


def test_ten_thousand_failing_sensors_are_counted(log):
    for number in range(10_000):
        fail(number)
    fetcher_log.info("sensor %r is back", 0)
    log.report()
    log.report()
    *failing, back, report = log.lines()
    assert (len(failing), back["message"]) == (LINES_OF_A_KIND, "sensor 0 is back")
    assert (report["level"], report["held_back"]) == ("warning", 10_000 - LINES_OF_A_KIND)
    assert report["message"].endswith("sensor 9999 is failing")


async def test_a_flapping_sensor_leaves_the_log_to_the_others(log, fleet, start, sensor):
    node = await start(fleet({"flapping": {}, "dead": {}}))
    sensor.set("dead", b"", 500)
    for turn in range(60):
        sensor.set("flapping", b"1", 200 if turn % 2 else 500)
        node.clock.move_to(100 * turn)
        await node.read("flapping")
    await node.read("dead")
    log.report()
    sensors = [line["sensor"] for line in log.lines() if "sensor" in line]
    assert sensors == ["flapping"] * 2 * LINES_OF_A_SUBJECT + ["dead"]
    assert sum(line.get("held_back", 0) for line in log.lines()) == 60 - 2 * LINES_OF_A_SUBJECT


async def test_reports_come_by_themselves_and_the_allowance_returns(log, monkeypatch):
    monkeypatch.setattr(log_output, "REPORT_SECONDS", 0.001)
    for _ in range(LINES_OF_A_SUBJECT + 3):
        fail("a")
    reporting = asyncio.create_task(log.keep_reporting())
    await until(lambda: log.lines()[-1].get("held_back") == 3)
    await until(lambda: fail("a") or log.lines()[-1]["message"] == "sensor 'a' is failing")
    reporting.cancel()


def test_libraries_are_held_back_and_an_operators_acts_are_not(log):
    for number in range(100):
        logging.getLogger("asyncio").error(f"task {number} failed")  # noqa: G004
        logging.getLogger("edge_agent.daemon.node.reload").info("reloaded")
    messages = [line["message"] for line in log.lines()]
    assert (messages.count("reloaded"), len(messages)) == (100, 100 + LINES_OF_A_KIND)


@pytest.mark.parametrize("asked_by", ["flag", "environment"])
def test_a_daemon_logs_json_and_accounts_for_every_failure(tmp_path, monkeypatch, asked_by):
    closed = free_ports(1)[0]
    sensors = [{"name": f'"é" {n}', "source": f"http://127.0.0.1:{closed}/{n}"} for n in range(50)]
    path, flags = write_fleet(tmp_path / "fleet.toml", sensors), ["--log-json"]
    if asked_by == "environment":
        monkeypatch.setenv("FRESHEDGE_LOG_JSON", "1")
        flags = []
    with Daemon(path, "--policy", "ttl:1", *flags) as daemon, Client(daemon.grpc) as client:
        client.get_many([sensor["name"] for sensor in sensors])
        daemon.process.terminate()
        assert daemon.process.wait(60) == 0
    lines = [json.loads(line) for line in daemon.log().splitlines()]
    assert {line["node"] for line in lines} == {"gateway"}
    assert sum("sensor" in line for line in lines) == LINES_OF_A_KIND
    assert sum(line.get("held_back", 0) for line in lines) == 50 - LINES_OF_A_KIND

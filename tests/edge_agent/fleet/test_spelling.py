"""Names with control characters, and names with signs that came along in a paste."""

import json

import pytest

from edge_agent.errors import BadInputError
from edge_agent.fleet.loading import node_number, read_fleet
from edge_agent.v1.reader_pb2 import STATUS_FRESH
from sim_harness.logs import read_workload
from tests.daemons import LocalNode, write_fleet

PLAIN = "north silo"
PASTED = ["north\xa0silo", "north\u202fsilo", "north silo\u200b", "\u202anorth si\xadlo"]
PAIRS = [(PLAIN, pasted) for pasted in PASTED] + [(pasted, PLAIN) for pasted in PASTED]


@pytest.mark.parametrize("sign", "\x1f\x7f\x80\x85\x9b\x9f\u2028\u2029")
def test_a_control_character_is_refused_wherever_a_name_is_given(tmp_path, sign):
    name, cause = f"a{sign}b", rf"line 2: .*character 2 is U\+{ord(sign):04X}"
    fleet, table = tmp_path / "fleet.toml", tmp_path / "sensors.csv"
    table.write_text(f"name\n{name}\n")
    tables = [f"[[{kind}]]\nname = {json.dumps(name)}" for kind in ("node", "sensor")]
    for text in [*tables, 'sensors = "sensors.csv"']:
        fleet.write_text(text)
        with pytest.raises(BadInputError, match=cause):
            read_fleet(fleet)
    table.write_text(f"sensor\n{name}\n")
    with pytest.raises(BadInputError, match=cause):
        read_workload(table, None)


@pytest.mark.parametrize(("written", "typed"), PAIRS)
def test_either_spelling_finds_a_node_and_a_sensor(tmp_path, written, typed):
    sensors = [{"name": "door", "node": "barn"}, {"name": written, "node": typed}]
    parents, node_keys = {"barn": typed, written: None}, {"barn": {"neighbours": [typed]}}
    fleet = read_fleet(write_fleet(tmp_path / "fleet.toml", sensors, parents, node_keys))
    assert (fleet.tree.names[1], fleet.sensors[1].name) == (written, written)
    assert (fleet.nodes[0].parent, fleet.sensors[1].node) == (written, written)
    assert (fleet.tree.parent, fleet.tree.neighbours) == ([1, None], [[1], []])
    assert (fleet.items.node.tolist(), node_number(fleet, typed)) == ([0, 1], 1)
    (log := tmp_path / "reads.csv").write_text(f"sensor,node\n{typed},{typed}\n{written},barn\n")
    requests = read_workload(log, fleet).requests
    assert (requests.sensor.tolist(), requests.node.tolist()) == ([1, 1], [1, 0])
    assert len(read_workload(log, None).fleet.sensors) == 1


@pytest.mark.parametrize("written", [PLAIN, PASTED[0]])
async def test_a_reader_is_served_under_either_spelling(tmp_path, sensor, written):
    path = write_fleet(tmp_path / "fleet.toml", [{"name": written, "source": sensor.url("a")}])
    local = await LocalNode(path).start()
    try:
        readings = [await local.read(name) for name in (PLAIN, PASTED[0]) * 2]
    finally:
        await local.stop()
    assert [(r.status, r.value_json) for r in readings] == [(STATUS_FRESH, "1")] * 4


def test_a_pasted_sign_is_pointed_out_once(tmp_path, caplog):
    (tmp_path / "sensors.csv").write_text("name\ndoor\nnorth\xa0silo\nsouth\xa0silo\n")
    (path := tmp_path / "fleet.toml").write_text('sensors = "sensors.csv"')
    read_fleet(path)
    (message,) = caplog.messages
    assert "sensors.csv, line 3" in message
    assert "no-break space; 'north silo' finds it too (2 names" in message


def test_sensors_that_differ_only_by_a_pasted_sign_stay_apart(tmp_path, caplog):
    path = write_fleet(tmp_path / "fleet.toml", [{"name": PASTED[0]}, {"name": PLAIN}])
    numbers = read_fleet(path).sensor_number
    assert (numbers[PASTED[0]], numbers[PLAIN], numbers.get("south silo")) == (0, 1, None)
    assert "'north silo' is another sensor" in caplog.text

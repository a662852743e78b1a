"""Fleet files and sensor tables, as people save them."""

import pytest

from edge_agent.errors import BadInputError
from edge_agent.fleet.loading import node_number, read_fleet

TABLE = 'sensors = "sensors.csv"\n'


@pytest.fixture
def read(tmp_path):
    def write_and_read(text=TABLE, table="", encoding="utf-8"):
        (tmp_path / "fleet.toml").write_text(text, encoding)
        (tmp_path / "sensors.csv").write_text(table, encoding)
        return read_fleet(tmp_path / "fleet.toml")

    return write_and_read


def energies(fleet):
    return {sensor.name: sensor.energy_j for sensor in fleet.sensors}


@pytest.mark.parametrize(
    ("name", "encoding", "key"),
    [
        ("Küche", "cp1252", ""),
        ("Küche", "utf-16-le", ""),
        ("Кухня", "cp1251", 'encoding = "cp1251"\n'),
        ("表示", "cp932", "encoding='shift_jis'\n"),
        ("Кухня", "utf-8", 'encoding = "cp1251"\n'),
    ],
)
def test_names_in_any_encoding(read, name, encoding, key):
    assert energies(read(f'{key}[[sensor]]\nname = "{name}"', "", encoding)) == {name: 1}
    assert energies(read(key + TABLE, f"name\n{name}", encoding)) == {name: 1}


def test_columns_of_notes_are_for_people(read):
    table = 'Name,Remarks,energy_j,# old energy_j\nsilo,"north, top",2.5,"1,500"'
    assert energies(read(table=table)) == {"silo": 2.5}
    with pytest.raises(BadInputError, match=r"line 1: room: unknown key.*starts with # marks"):
        read(table="name,room\nsilo,north")


def test_a_cell_that_is_no_number_is_not_called_too_large(read):
    with pytest.raises(BadInputError, match=r"line 2: sensor 'silo': energy_j: cannot be NaN"):
        read(table="name,energy_j\nsilo,NaN")


def test_an_unclear_code_page_names_the_key_unless_the_nodes_settle_it(read, tmp_path):
    with pytest.raises(BadInputError, match=r'sensors\.csv, line 2: .*encoding = "cp1251"'):
        read(table="name,node\nКухня,Дом", encoding="cp1251")  # noqa: RUF001
    (path := tmp_path / "fleet.toml").write_text(f'{TABLE}[[node]]\nname = "Дом"', "utf-8")
    assert energies(read_fleet(path)) == {"Кухня": 1}


@pytest.mark.parametrize(
    ("table", "kept", "said"),
    [
        ("name,energy_j\na,1.5\nb,2\nTotal,3.5\n,\n", "ab", "line 4: left out"),
        ("name;energy_j\na;1,5\nb;2\nSumme:;3,5", "ab", "line 4: left out"),
        ("name,node\na,gateway\nTotal,", "a", "line 3: left out"),
        ("node,name,energy_j\ngateway,a,1\nTotal,,7", "a", "line 3: left out"),
        ("name,energy_j\na,1\ntotal,5", ["a", "total"], "line 3: read as a sensor"),
        ("name,node,energy_j\na,gateway,1\ntotal,gateway,1", ["a", "total"], None),
        ("name,energy_j\ntotal,1\na,1", ["total", "a"], None),
    ],
)
def test_a_row_of_totals_is_no_sensor(read, caplog, table, kept, said):
    assert list(energies(read(table=table))) == list(kept)
    assert said in caplog.text if said else not caplog.text


@pytest.mark.parametrize(
    ("key", "table", "energy_j"),
    [
        ("", "name;energy_j\na;2.000\nb;0,5", 2000),
        ("", "name\tenergy_j\na\t2,000\nb\t0,5", 2),
        ("", "name\tenergy_j\na\t2,000\nb\t0.5", 2000),
        ('decimal_mark = "."\n', "name;energy_j\na;2,000", 2000),
        ('decimal_mark = ","\n', "name\tenergy_j\na\t2,000", 2),
        ("", "name,energy_j\na,\uff12\uff0e\uff15", 2.5),
    ],
)
def test_other_numbers_or_the_key_settle_a_mark(read, key, table, energy_j):
    assert energies(read(key + TABLE, table))["a"] == energy_j


def test_the_fence_of_a_copied_example_is_no_sensor(read):
    assert energies(read(f"```toml\n{TABLE}```", "```csv\nname\na\n```\n")) == {"a": 1}


def test_a_nodes_accent_may_be_stored_apart_from_its_letter(read):
    fleet = read(f'{TABLE}[[node]]\nname = "caf\xe9"', "name,node\na,cafe\u0301")
    assert (fleet.items.node.tolist(), node_number(fleet, "cafe\u0301")) == ([0], 0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("epoch_seconds\xa0= 1", "plain sign for the no-break space"),
        ('\nencoding = "klingon"', "line 2: encoding: .*not a code page"),
        ('[[node]]\nname = "barn"\n[[sensor]]\nname = "a"\nnode = "BARN"', "did you mean 'barn'"),
        (f"epoch_seconds = {'9' * 5000}", "not valid TOML"),
        ('sensors = "a\\u0000"', "not the name of a file"),
        ("a." * 200 + "b = 1", "over 100 dots"),
    ],
    ids=range(6),
)
def test_a_refusal_names_its_cause(read, text, cause):
    with pytest.raises(BadInputError, match=cause):
        read(text)

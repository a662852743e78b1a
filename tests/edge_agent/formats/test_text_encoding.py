import pytest

from edge_agent.errors import BadInputError
from edge_agent.formats.files import read_lines
from edge_agent.formats.text_encoding import Clues, check_encoding

WESTERN = (
    "Küche température Außentür Größe Öl fenêtre lumière été cœur à façade baño presión pressão"
    " estações umidità caffè più dør køkken værelse våning lämpö jäähdytys CO² m³ °C µg 5€ Zoë"
    " nº1 ºC"
)
OTHERS = {
    "cp1250": "kuchyně čidlo dveře měřič łazienka światło ciśnienie wilgotność hőmérő temperatură",
    "cp1251": "Кухня датчик т1 газ",
    "cp1253": "κουζίνα φως",
    "cp1254": "sıcaklık ışık yağmur",  # noqa: RUF001
    "cp1255": "מטבח",
    "cp1256": "مطبخ",
    "cp874": "ห้องครัว",
    "cp932": "温度 電力 表 センサー",
    "cp936": "厨房 温度",
    "cp949": "온도 부엌",
    "cp950": "廚房 溫度",
}
FAR_APART = "silo\n" * 60_000  # more than a file is read at once


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, stated=None, names=()):
        (path := tmp_path / "reads.log").write_bytes(content)
        return "".join(read_lines(path, clues=Clues(stated, "--encoding {}", names)))

    return write_and_read


def test_western_names_are_read_and_the_assumption_is_told(read, caplog):
    for name in [*WESTERN.split(), WESTERN.replace(" ", "\n")]:
        caplog.clear()
        assert read(f"silo\n{name}\n".encode("cp1252")) == f"silo\n{name}\n"
        (said,) = caplog.messages
        assert "read as cp1252" in said
        assert "--encoding" in said


def test_the_assumption_shows_letters_and_no_secret(read, caplog):
    read('password = "hünter2é"'.encode("cp1252"))
    assert "with é ü;" in caplog.text
    assert "nter2" not in caplog.text


@pytest.mark.parametrize("page", OTHERS)
def test_another_code_page_needs_its_name_or_the_fleets_names(read, page):
    for name in OTHERS[page].split():
        text = f"silo\n{name}\n"
        with pytest.raises(BadInputError, match=r"line 2: not UTF-8.*--encoding"):
            read(text.encode(page))
        assert read(text.encode(page), stated=page) == text
        assert read(text.encode(page), names=["silo", name, "Küche"]) == text


def test_a_late_name_can_overturn_or_settle_the_assumption(read):
    text = f"Küche\n{FAR_APART}łazienka\n"
    with pytest.raises(BadInputError, match=r"line 60002: .*unclear"):
        read(text.encode("cp1250"))
    assert read(text.encode("cp1250"), names=["Küche", "łazienka"]) == text


@pytest.mark.parametrize(
    ("content", "line"),
    [
        ("Küche\n".encode() + b"K\xfcche\n", 2),
        (f"Küche\n{FAR_APART}".encode() + b"K\xfcche\n", 60_002),
        (b"K\xfcche\n" + f"{FAR_APART}Küche\n".encode(), 1),
        (b"\xef\xbb\xbfK\xfcche\n", 1),
        (b"silo\nK\xc3che\n", 2),
        (b"silo\nK\xbcche\n", 2),
        (b"silo\ncaf\xc3", 2),
        (b"silo\nsi\xffo\n", 2),
    ],
)
def test_a_damaged_byte_is_no_code_page(read, content, line):
    with pytest.raises(BadInputError, match=f"line {line}: not UTF-8"):
        read(content)


@pytest.mark.parametrize("form", ["utf-8", "utf-16", "utf-16-be"])
def test_unicode_is_read_as_such_whatever_is_stated(read, form):
    assert read("Кухня\n温度\n".encode(form), stated="cp1251") == "Кухня\n温度\n"


@pytest.mark.parametrize("name", ["", "ansi?", "rot13", "hex", "cp037", "utf-7", "unicode_escape"])
def test_what_is_no_code_page_is_refused(name):
    with pytest.raises(ValueError, match="is not a code page"):
        check_encoding(name)

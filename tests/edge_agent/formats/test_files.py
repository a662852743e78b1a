import gzip
import os
from pathlib import Path

import pytest

from edge_agent.errors import BadInputError
from edge_agent.formats.files import check_writable, read_lines, replacing
from edge_agent.limits import MAX_LINE_CHARACTERS

ZIPPED = gzip.compress(b"silo\n" * 100)
UNMARKED = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", *UNMARKED])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_however_it_was_saved(tmp_path, pack, encoding, end):
    (path := tmp_path / "log").write_bytes(pack(f"café{end}door".encode(encoding)))
    assert list(read_lines(path)) == ["café\n", "door"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        pytest.param("silo\ncafé".encode("cp1252"), "line 2: not UTF-8", id="code page"),
        pytest.param(b"silo\n\0oor\nroof\n", "line 2: holds a zero byte", id="zero"),
        pytest.param(b"PK\x03\x04...", "save it as CSV", id="workbook"),
        pytest.param(ZIPPED[:-9], "ended before", id="cut gzip"),
        pytest.param(ZIPPED[:-8] + bytes(8), "CRC", id="damaged gzip"),
        pytest.param(b"x" * (MAX_LINE_CHARACTERS + 1), "line 1: longer than", id="endless line"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, content, cause):
    (path := tmp_path / "reads.log").write_bytes(content)
    with pytest.raises(BadInputError, match=rf"reads\.log.*{cause}"):
        list(read_lines(path))


def test_a_pipe_can_be_read():
    reading, writing = os.pipe()
    os.write(writing, ZIPPED)
    os.close(writing)
    assert list(read_lines(Path(f"/dev/fd/{reading}"), print)) == ["silo\n"] * 100
    os.close(reading)


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def write_half():
        with replacing(path) as file:
            file.write(b"ne")
            raise KeyboardInterrupt

    (path := tmp_path / "out").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert [entry.read_bytes() for entry in tmp_path.iterdir()] == [b"old"]


def test_writing_through_a_link_keeps_the_link(tmp_path):
    (link := tmp_path / "link").symlink_to("target")
    with replacing(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert (tmp_path / "target").read_bytes() == b"new"


@pytest.mark.parametrize(("name", "cause"), [(".", "is a folder"), ("no/out", "does not exist")])
def test_a_place_that_cannot_be_written_is_found_early(tmp_path, name, cause):
    with pytest.raises(BadInputError, match=cause):
        check_writable(tmp_path / name)

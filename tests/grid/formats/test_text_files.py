import pytest

from gridmargin.grid import load_grid
from gridmargin.grid.formats.text import read_text
from tests.support.small_case import CASE, assert_same, read_case, refusal

TEXT = "point,kind,element\nZürich €,vm,bus:1\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_encoding_and_line_ending_gives_the_same_text(tmp_path, caplog, encoding, ending):
    (tmp_path / "file").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "file", 1000) == TEXT
    assert ("Windows-1252" in caplog.text) == (encoding == "cp1252")


def test_one_row_added_in_a_code_page_does_not_spoil_the_utf_8_around_it(tmp_path, caplog):
    (tmp_path / "file").write_bytes(TEXT.encode() + "Malmö".encode("cp1252"))
    assert read_text(tmp_path / "file", 1000) == TEXT + "Malmö"
    assert "line 3: not UTF-8" in caplog.text


def test_a_grid_saved_by_notepad_reads_like_a_clean_one(tmp_path):
    (tmp_path / "grid.m").write_bytes(f"% Göteborg\n{CASE}".replace("\n", "\r\n").encode("utf-16"))
    assert_same(load_grid(tmp_path / "grid.m"), read_case(tmp_path))


@pytest.mark.parametrize(
    ("data", "line", "cause"),
    [
        (b"x" * 1001, None, "larger than the limit of 0.001 MB"),
        (TEXT.encode() + b"\x00" * 50, 3, "a zero byte"),
        (TEXT.encode("utf-16")[:-1], 2, "cut short"),
        (None, None, "No such file"),
    ],
    ids=["large", "zeros", "cut", "absent"],
)
def test_a_file_that_cannot_be_text_is_refused(tmp_path, data, line, cause):
    if data:
        (tmp_path / "file").write_bytes(data)
    [found] = refusal(read_text, tmp_path / "file", 1000)
    assert found[0] == line
    assert cause in found[1]

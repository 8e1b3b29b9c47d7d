"""Files as people save them give the values of a clean one, or a message."""

import io
import os
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest

from jaxdpm._app.tables import Dialect, read_table, sources

VALUES = [[1.5, -2.0], [0.25, 40.0], [3.0, 1234.5]]
CLEAN = "x,y\n1.5,-2\n0.25,40\n3,1234.5\n"
BODY = CLEAN[4:]


def workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def saved(save, *args, **kwargs):
    save(file := io.BytesIO(), *args, **kwargs)
    return file.getvalue()


def each_row(change, header):
    return header + "\n" + "".join(change(i, row) + "\n" for i, row in enumerate(BODY.split()))


SAME = {
    "clean": CLEAN,
    "no header": BODY,
    "no last line end": CLEAN.strip(),
    "byte-order mark": BODY.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Größe,café\n" + BODY).encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "whitespace": "  " + CLEAN.replace(",", "    "),
    "whitespace with decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "savetxt": saved(np.savetxt, VALUES, header="x y"),
    "semicolons with decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": 'x;y\n1,5;-2\n0,25;40\n3;"1.234,5"\n',
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "quoted": each_row(lambda i, row: '"' + row.replace(",", '","') + '"', '"x","y"'),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \t\n"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "title": "Survey of 2024\n\n" + CLEAN,
    "padded title": "Survey,\n,\n" + CLEAN,
    "title without a header": "Survey\n" + BODY,
    "empty rows": CLEAN.replace("\n", "\n,\n\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "labels": each_row(lambda i, row: f'"site {i}, north",{row}', "name,x,y"),
    "labels without a header": each_row(lambda i, row: f"{row},oak", ""),
    "labels like comments": each_row(lambda i, row: f"#{i},{row}", "name,x,y"),
    "an empty column": CLEAN.replace("x,y", "x,y,remarks"),
    "pandas index": each_row(lambda i, row: f"{i},{row}", ",x,y"),
    "pandas defaults": each_row(lambda i, row: f"{i},{row}", ",0,1"),
    "index saved twice": each_row(lambda i, row: f"{i},{i},{row}", ",Unnamed: 0,x,y"),
    "R row names": each_row(lambda i, row: f'"{i + 1}",{row}', '"x","y"'),
    "code fence": "The data:\n```csv\n" + CLEAN + "```\nas of 2024, 3 rows\n",
    "markdown": "| x | y |\n|---|--:|\n| 1.5 | -2 |\n| 0.25 | 40 |\n| 3 | 1234.5 |\n",
    "units": "x,y\nkg/m³,-\n" + BODY,
    "no units": "x,y\n-,-\n" + BODY,
    "full-width digits": CLEAN.translate({ord(c): ord(c) + 0xFEE0 for c in "0123456789.-"}),
    "full-width commas": CLEAN.replace(",", "\uff0c"),
    "NUL padding": CLEAN + "\0" * 301,
    "utf-16 with NUL padding": CLEAN.encode("utf-16-le") + bytes(301),
    "xlsx": workbook([["Survey"], [], ["x", "y"], *VALUES]),
    "npy": saved(np.save, VALUES),
    "npz": saved(np.savez, x=np.array(VALUES)[:, 0], y=np.array(VALUES)[:, 1]),
}


@pytest.fixture
def table_of(tmp_path):
    def read(content, **dialect):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, Dialect(**dialect))

    return read


def numbers(table, names=None):
    return table.matrix(table.choose(names)).tolist()


@pytest.mark.parametrize("form", SAME)
def test_the_same_values(form, table_of):
    assert numbers(table_of(SAME[form])) == VALUES


REFUSED = {
    r"row 3, column 1 \('x'\): the cell is empty": CLEAN.replace("0.25", ""),
    r"row 3, column 2 \('y'\): '4O' is not a number": CLEAN.replace("40", "4O"),
    r"row 1, column 1: '1\.5x' is not a number": BODY.replace("1.5", "1.5x"),
    r"row 1, column 1: 'abc' is not a number": BODY.replace("1.5", "abc"),
    r"row 1, column 1: '1\.o'": "1.o\n2\n3\n",
    r"row 3, column 2 \('y'\): the cell is empty": CLEAN.replace(",40", ""),
    r"row 1, column 2: the cell is empty": BODY.replace(",-2", ""),
    r"row 4, column 3: the row has 3 cells": CLEAN.replace("1234", "1,234"),
    r"row 4, column 2 \('y'\): '1,234' is ambiguous": CLEAN.replace("1234.5", '"1,234"'),
    r"row 2, column 1 \('x'\): '1,234' is ambiguous": "x;y\n1,234;5\n6;7\n",
    r"row 3, column 2.*'1\.234' is ambiguous": "x;y\n1,5;2,5\n6;1.234\n",
    r"row 3, column 2.*'NaN' is not a number": CLEAN.replace("40", "NaN"),
    r"row 3, column 2.*'4_0' is not a number": CLEAN.replace("40", "4_0"),
    r"row 3, column 2.*too large": CLEAN.replace("40", "1e999"),
    r"row 2: a quote opens": CLEAN.replace("1.5", '"1.5'),
    r"row 2, column 1.*'#DIV/0!' is not a number": CLEAN.replace("1.5", "#DIV/0!"),
    r"row 2, column 3.*the cell is empty": "name,x,y,z\na,1\nb,1,2,3\nc,4,5,6\n",
    r"row 4, column 1: 'Total' marks a summary": "name,x\na,1\nb,2\nTotal,3\n",
    "may be two columns": "x\n1,5\n2,5\n",
    "may be column names or data": "0,1\n0.5,1.5\n2.5,3.5\n",
    r"row 3, column 2.*the cell is empty$": workbook([["x", "y"], [1, 2], [3, "=A2"], [4, 5]]),
    "row 2, column 1: nan": saved(np.save, [[1.0], [np.nan]]),
    "not a readable array": saved(np.save, np.array([{}], object)),
    "same number of rows": saved(np.savez, a=[1, 2], b=[1]),
    "is damaged": workbook(VALUES)[:200],
    "not a text file": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 200)),
    "is empty": "",
    "holds no numbers": "x,y\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_wrong_or_ambiguous_is_named(message, table_of):
    with pytest.raises(ValueError, match=rf"data\.csv.*{message}"):
        numbers(table_of(REFUSED[message]))


def test_a_row_of_units_leaves_the_names(table_of):
    assert table_of("mass,price\n(kg),EUR\n1,2\n").names == ["mass", "price"]


def test_options_settle_what_is_ambiguous(table_of):
    assert numbers(table_of("x;y\n1,234;5\n", decimal=",")) == [[1.234, 5]]
    assert numbers(table_of("x;y\n1,234;5\n", decimal=".")) == [[1234, 5]]
    assert numbers(table_of("x\n1,5\n2,5\n", delimiter=";")) == [[1.5], [2.5]]
    assert numbers(table_of("0,1\n0.5,1.5\n2.5,3.5\n", header=True))[0] == [0.5, 1.5]
    assert numbers(table_of("0,1\n0.5,1.5\n2.5,3.5\n", header=False))[0] == [0, 1]
    assert table_of("вес\n1\n".encode("cp1251"), encoding="cp1251").names == ["вес"]


def test_columns_by_name_in_any_case_or_by_position(table_of):
    table = table_of("Notes\nid,Width,depth,kind\n1,2,,a\n2,3,4,b\n")
    assert numbers(table, ["WIDTH", "1"]) == [[2, 1], [3, 2]]
    report = " ".join(table.report([1]))
    for part in (
        "used: 'Width'",
        "'id' (an index)",
        "'depth' (not chosen)",
        "'kind' (text)",
        "'Notes'",
    ):
        assert part in report
    with pytest.raises(ValueError, match="did you mean 'Width'"):
        table.find("Widht")


def test_the_size_limit_holds_for_files_and_for_what_they_unpack_to(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 2**20)
    (tmp_path / "big.csv").touch()
    os.truncate(tmp_path / "big.csv", 2**20 + 1)
    with zipfile.ZipFile(tmp_path / "big.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", bytes(2**21))
    for name in ("big.csv", "big.npz"):
        with pytest.raises(ValueError, match="limit of 1 MiB"):
            read_table(tmp_path / name)


def test_a_long_file_is_read_whole_and_a_late_typo_is_found(table_of):
    text = "x,y\n" + "".join(f"{i}.5,2\n" for i in range(50_000))
    tracemalloc.start()
    table = table_of(text)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * len(text)
    assert table.values(0).sum() == 50_000**2 / 2
    with pytest.raises(ValueError, match="row 50002, column 2"):
        numbers(table_of(text + "1,two\n"))


def test_openpyxl_warns_nobody(tmp_path):
    extension = b'<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'
    with (
        zipfile.ZipFile(io.BytesIO(workbook([["u", "v"], [1, 2], [3, 4]]))) as plain,
        zipfile.ZipFile(path := tmp_path / "validated.xlsx", "w") as changed,
    ):
        for name in plain.namelist():
            changed.writestr(name, plain.read(name).replace(b"</worksheet>", extension))
    with pytest.warns(UserWarning, match="Data Validation"):
        openpyxl.load_workbook(path)
    assert read_table(path).names == ["u", "v"]  # warnings are errors here


def test_negative_numbers_as_accountants_write_them(tmp_path):
    (path := tmp_path / "ledger.csv").write_text("a,b\n(1.2),3.5-\n4,(2)\n0.5-,7\n")
    table = read_table(path, Dialect())
    assert [table.values(k).tolist() for k in (0, 1)] == [[-1.2, 4, -0.5], [-3.5, -2, 7]]

"""One table, saved as people save it."""

import gzip
import json
import os
import tracemalloc

import numpy as np
import openpyxl
import pandas
import pytest

from diffusum import InputError
from diffusum.tables import Hints, open_table
from diffusum.training.datasets import Roles, read_normal

NAMES = ["Durchfluß", "temp °C", "load"]
VALUES = np.array([[1234.5 + 7 * i % 5, -0.25 * (i % 7), i * i % 11] for i in range(30)])
VALUES[3, 1] = np.nan
FRAME = pandas.DataFrame(VALUES, columns=NAMES)
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)
TIMES = pandas.date_range("2026-01-01", periods=30, freq="min")


def read(path, ignore=(), **options):
    with open_table(path, Hints(**options)) as table:
        return read_normal([table], Roles(ignore=ignore)), table.notes


def saved(tmp_path, content):
    (tmp_path / "rows").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / "rows"


TEXTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "blanks": FRAME.to_csv(index=False, sep=" ", na_rep="NaN"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": FRAME.to_csv(index=False, float_format="{:,.2f}".format),
    "European thousands": FRAME.to_csv(index=False, sep=";", decimal=",").replace("\n1", "\n1."),
    "padded": CLEAN.replace(",", " , "),
    "minus signs": CLEAN.replace("-", "−"),
    "null": FRAME.to_csv(index=False, na_rep="NULL"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n", 5),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "padded with NULs": CLEAN.replace("\n", "\0\n", 5) + 300 * "\0",
    "code fence": f"```csv\n{CLEAN}```\n",
    "JSON Lines in a code fence": f"```json\n{FRAME.to_json(orient='records', lines=True)}```\n",
    "title": "Pump 7, exported 2026-01-02\n\n" + CLEAN,
    "padded title": "Pump 7,,\n" + CLEAN,
    "units": f"{HEADER}\n[l/s],[°C],[%]\n{BODY}",
    "no units": f"{HEADER}\n-,-,-\n{BODY}",
    "JSON Lines with a remark": "// export\n" + FRAME.to_json(orient="records", lines=True),
    "comments": f"# exported by SCADA\n{HEADER}\n# shift change\n{BODY}",
    "commented header": "# " + CLEAN,
    "sep=": "sep=;\n" + CLEAN.replace(",", ";"),
    "index": FRAME.to_csv(),
    "timestamps": FRAME.set_index(TIMES).rename_axis("when").to_csv(),
    "epoch": FRAME.assign(Timestamp=1.7e9 + np.arange(30) ** 2).to_csv(index=False),
    "text column": FRAME.assign(site="north").to_csv(index=False),
    "JSON Lines": FRAME.to_json(orient="records", lines=True),
    "JSON array": json.dumps(FRAME.to_dict("records"), indent=1),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_gives_the_clean_result(tmp_path, form):
    data, _ = read(saved(tmp_path, TEXTS[form]))
    assert data.features == NAMES
    np.testing.assert_array_equal(data.samples.rows, VALUES)


def workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes first"])
    sheet = book.create_sheet("data")
    for row in [
        ["Pump 7"],
        [],
        ["when", *NAMES],
        *([t, *(None if v != v else v for v in row)] for t, row in zip(TIMES, VALUES, strict=True)),
    ]:
        sheet.append(row)
    book.save(path)


@pytest.mark.parametrize(
    "write",
    [
        workbook,
        lambda path: FRAME.set_index(TIMES).to_parquet(path),
        lambda path: np.save(path, FRAME.to_records(index=False).astype([(f"x{j + 1}", float) for j in range(3)])),
        lambda path: np.save(path, VALUES.astype(np.float32)),
        lambda path: np.savetxt(path, VALUES),
        lambda path: path.write_text(BODY),
        lambda path: pandas.DataFrame(VALUES).to_csv(path, index=False),
    ],
)
def test_other_formats_and_no_header(tmp_path, write):
    write(tmp_path / "rows.npy")
    np.testing.assert_array_equal(read(tmp_path / "rows.npy")[0].samples.rows, VALUES)


def test_what_was_not_used_is_said(tmp_path):
    frame = FRAME.assign(when=TIMES, site="north", spare=np.nan).reset_index()
    data, notes = read(saved(tmp_path, "Pump 7\n" + frame.to_csv(index=False) + "\n"), ignore=["LOAD"])
    assert data.unused == {"index": "row number", "load": "ignored", "when": "time", "site": "text", "spare": "empty"}
    assert set(notes) == {"passed over line 1 above the data", "passed over 1 empty row"}


def test_columns_match_by_name_in_any_order_and_case_or_by_position(tmp_path):
    shuffled = FRAME[NAMES[::-1]].rename(columns=str.upper).assign(extra="x").to_csv(index=False)
    for content in (shuffled, BODY):
        with open_table(saved(tmp_path, content)) as table:
            np.testing.assert_array_equal(table.read(table.locate(NAMES, NAMES)), VALUES)


def test_one_column_with_decimal_commas(tmp_path):
    assert read(saved(tmp_path, "flow\n1,5\n2\n0,25\n"))[0].samples.rows.tolist() == [[1.5], [2], [0.25]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (HEADER, "no rows of numbers"),
        (bytes(range(256)) * 9, "not a table"),
        (b"PAR1 and no more", "can't be read"),
        (gzip.compress(CLEAN.encode())[:-30], "damaged"),
        (CLEAN + "1,2\n", "line 32, has 2 cells"),
        (CLEAN + "1,2,3,4\n", "line 32, has 4 cells"),
        (f"{HEADER}\n1,2\n{BODY}", "line 2, has 2 cells"),
        (f"{HEADER}\nERR,ERR,3\n{BODY}", "line 2, column 'Durchfluß': 'ERR'"),
        (f"{HEADER}\nERR,ERR,ERR\n{BODY}", "3 columns named 'ERR'"),
        (CLEAN + "1,Bad Input,3\n", "line 32, column 'temp °C': 'Bad Input' is not a number"),
        (CLEAN + "1,inf,3\n", "line 32.*not finite"),
        (CLEAN + CLEAN, "line 32"),
        (TEXTS["timestamps"] + "Total,1,2,3\n", "line 32.*not a time"),
        ("a;b\n1,234;5\n2,345;7\n", "decimals or for thousands"),
        ("a,b\n1,(5)\n3,(7)\n", "sign attached"),
        (CLEAN + "1,2.5-,3\n", "line 32.*with a minus in front"),
        ("a,b\n1,5%\n2,6%\n3,7 ms\n", "'7 ms' is not in %"),
        ("a,a\n1,5\n3,7\n", "2 columns named 'a'"),
        ('{"a": 1}\n{"a": \n', "line 2, is not JSON"),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_a_doubtful_file_is_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(tmp_path, content))


def test_an_option_settles_what_is_ambiguous(tmp_path):
    path = saved(tmp_path, "поток;b\n1,234;5\n2,345;7\n".encode("cp1251"))
    for decimal, first in ((",", 1.234), (".", 1234)):
        data, _ = read(path, decimal=decimal, encoding="cp1251")
        assert data.features[0] == "поток"
        assert data.samples.rows[0, 0] == first


def test_a_long_file_is_never_whole_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("diffusum.tables.batches._CELLS_A_BATCH", 3000)
    path = saved(tmp_path, HEADER + "\n" + BODY.replace(".5", ".5" + "0" * 200) * 2000)
    tracemalloc.start()
    with open_table(path) as table:
        rows = sum(len(chunk.rows) for chunk in table.chunks([0, 1, 2]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows == 60_000
    assert peak < os.path.getsize(path) / 2

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import openpyxl
import pandas as pd
import pytest

import phfit

CLEAN = "time,cause\n1234.5,wear\n16,crack\n0.25,censored\n7,wear\n8,wear\n"
EXPECTED = pd.DataFrame(
    {"time": [1234.5, 16, 0.25, 7, 8], "cause": ["wear", "crack", "censored", "wear", "wear"]}
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "points for thousands": GERMAN.replace("1234", "1.234"),
    "spaces for thousands": GERMAN.replace("1234", "1\u202f234"),
    "commas for thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "excel hint": "sep=;\n" + GERMAN,
    "title": "Failures\n\n" + CLEAN,
    "padded title": "Failures,\n,\n" + CLEAN,
    "title of two cells": "Failures, north plant\nExported,2020-01-01\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,\n"),
    "spaces and case": CLEAN.replace(",", " ,\xa0")
    .replace("time", " TIME")
    .replace("cause", "Cause"),
    "quotes": "\n".join(", ".join(f'"{c}" ' for c in line.split(",")) for line in CLEAN.split()),
    "spaces between": CLEAN.replace(",", " "),
    "aligned by spaces": "Pump failures by mode\n"
    + CLEAN.replace(",", "    ").replace("\n", " \n "),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "empty columns": CLEAN.replace("\n", ",,\n"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_as_the_clean_file(read, name):
    pd.testing.assert_frame_equal(read(VARIANTS[name]), EXPECTED)


def test_bundled_files_read_as_pandas_reads_them(read, vhf, mgus2):
    for frame in (vhf, mgus2):
        pd.testing.assert_frame_equal(read(frame.to_csv(index=False)), frame)


@pytest.mark.parametrize(
    ("label", "encoding"), [("défaut", "cp1252"), ("износ подшипника", "cp1251")]
)
def test_code_pages_are_guessed_aloud(read, label, encoding):
    content = CLEAN.replace("wear", label).encode(encoding)
    with pytest.warns(phfit.DataWarning, match=f"read as {encoding}.*encoding="):
        assert read(content)["cause"][0] == label
    assert read(content, encoding=encoding)["cause"][0] == label


def test_letter_case_in_labels(read):
    content = CLEAN.replace("7,wear", "7,WEAR")
    with pytest.warns(phfit.DataWarning, match="keep_case"):
        pd.testing.assert_frame_equal(read(content), EXPECTED)
    assert read(content, keep_case=True)["cause"][3] == "WEAR"


def test_labels_that_look_missing_are_kept(read):
    assert read("time,cause\n1,NA\n2,None\n3,null\n")["cause"].tolist() == ["NA", "None", "null"]
    frame = read("time,cause,x\n1,1,0.5\n2,NA,NA\n3,0,1.5\n")
    assert frame["cause"].tolist() == [1, "NA", 0] and frame["x"].isna().tolist() == [
        False,
        True,
        False,
    ]


def test_numbers_that_have_two_readings(read):
    for content in (
        'time,cause\n"1,234",a\n"2,345",b\n',
        "time;cause\n1.234;a\n16;b\n",
        "time\tcause\n1,234\ta\n",
    ):
        with pytest.raises(phfit.DataError, match=r"'1[.,]234' on line 2.*decimal="):
            read(content)
    assert read("time;cause\n1,234;a\n", decimal=",")["time"][0] == 1.234
    assert read("time;cause\n1,234;a\n", decimal=".")["time"][0] == 1234
    assert read("time;cause;x\n1,234;a;0,5\n")["time"][0] == 1.234
    assert read('time,cause\n"1,200",a\n16,b\n')["time"].tolist() == [1200, 16]
    assert read("time,cause\n1.234,a\n")["time"][0] == 1.234


def test_durations_from_dates(read):
    columns = {"start_col": "from", "end_col": "to"}
    doubtful = "from,to,cause\n03/04/2020,05/04/2020,a\n"
    with pytest.raises(phfit.DataError, match=r"'03/04/2020'.*dayfirst"):
        read(doubtful, **columns)
    assert [read(doubtful, dayfirst=first, **columns)["time"][0] for first in (True, False)] == [
        2,
        61,
    ]
    assert read(doubtful + "1/4/2020,25/4/2020,b\n", **columns)["time"].tolist() == [2, 24]
    spelt = "from,to,cause\n2020-04-03 06:00,4 April 2020,a\n03.04.2020,2020-04-05T00:00+02:00,b\n"
    with pytest.warns(phfit.DataWarning, match="read as UTC"):
        assert read(spelt, time_unit="hours", **columns)["time"].tolist() == [18, 46]
    for rows, message in (
        ("2020-01-05,,a", "missing dates"),
        ("2020-01-05,2020-01-01,a", "date before"),
        ("2020-01-05,2020-02-30,a", "not dates"),
    ):
        with pytest.raises(phfit.DataError, match=f"'to' has.*{message}.*line 3"):
            read(f"from,to,cause\n2020-01-01,2020-01-02,a\n{rows}\n", **columns)


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    book.active.append(["Notes only"])
    sheet = book.create_sheet("Data")
    for cells in (["Failures"], [], ["Time", "cause "], *EXPECTED.to_numpy().tolist()):
        sheet.append(cells)
    book.save(path)
    pd.testing.assert_frame_equal(phfit.read_table(path), EXPECTED)
    dates = book.create_sheet("Dates")
    for cells in (
        ["a", "b"],
        *[[datetime.date(2020, 4, 3), datetime.datetime(2020, 4, 5, 12)]] * 2,
    ):
        dates.append(cells)
    book.save(path)
    with pytest.raises(phfit.DataError, match="sheet="):
        phfit.read_table(path)
    assert phfit.read_table(path, sheet="dates", start_col="a", end_col="b")["time"].tolist() == [
        2.5,
        2.5,
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,cause\n", "no rows"),
        ("1,a\n2,b\n3,a\n", "No row of column names"),
        ("time,cause\n1,a\n1,5,b\n", "Line 3 has 3 cells"),
        ('time,cause\n1,"a\n2,b\n', "Line 2 cannot be read"),
        ("time,Time\n1,2\n", "More than one column"),
        ("time;cause\n1,5;a\n2.5;b\n", "decimal point"),
        (b"PK\x03\x04broken", "xlsx"),
        (b"\x89PNG\r\n\x1a\n\0\0\0", "not text"),
    ],
)
def test_unreadable_files(read, content, message):
    with pytest.raises(phfit.DataError, match=message):
        read(content)


def test_a_stray_byte_in_utf8_is_not_taken_for_a_code_page(tmp_path):
    path = tmp_path / "data.csv"
    path.write_bytes("time,cause\n1,Öl\n2,Rüß\n".encode() + b"3,Lager\xff\n")
    with pytest.raises(phfit.DataError, match="stray byte on line 4"):
        phfit.read_table(path)


def test_japanese_kana_are_not_taken_for_western_letters(tmp_path):
    path, labels = tmp_path / "data.csv", ["ベアリング", "シール", "モーター"]
    path.write_bytes(("time,cause\n" + "".join(f"1,{x}\n" for x in labels)).encode("cp932"))
    with pytest.warns(phfit.DataWarning, match="cp932"):
        assert phfit.read_table(path)["cause"].tolist() == labels


def test_another_column_does_not_overrule_evident_thousands(read):
    with pytest.raises(phfit.DataError, match="thousands or decimals"):
        read("time;cause;version\n1.250;a;1.2\n2.300;b;1.3\n980;0;2.1")
    with pytest.warns(phfit.DataWarning, match="read as thousands"):
        assert read("time\tcause\n1.250\ta\n3\tb")["time"].tolist() == [1250, 3]


@pytest.mark.parametrize("cell", ["n/a", ">100"])
def test_a_spoilt_first_row_is_not_the_header(read, cell):
    table = read(f"id,hours,mode\nP1,{cell},seal\nP2,12,a\nP3,13,b\nP4,14,c")
    assert list(table) == ["id", "hours", "mode"] and len(table) == 4


def test_a_choice_between_two_headers_is_announced(read):
    with pytest.warns(phfit.DataWarning, match="Line 2 was read as the column names"):
        read("life,mode\nspan,label\n12,a\n13,b\n14,c")


def test_a_short_year_may_come_first(read):
    with pytest.raises(phfit.DataError, match="year first or last"):
        read(
            "from,to,cause\n20-03-04,21-05-06,a\n20-03-25,21-05-26,b",
            start_col="from",
            end_col="to",
        )


@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize(
    ("delimiter", "inner"),
    [(",", ";"), (",", "\t"), (",", "|"), (";", ","), ("|", ";"), (" ", ",")],
)
def test_a_sign_within_every_row_is_not_the_delimiter(read, delimiter, inner, quote):
    rows = [
        ["time", "cause", "note"],
        *([str(t), "a", f"{quote}x{inner}y{quote}"] for t in range(30)),
    ]
    table = read("".join(delimiter.join(row) + "\n" for row in rows))
    assert list(table) == ["time", "cause", "note"] and table["time"].tolist() == list(range(30))


def test_a_table_as_r_writes_it(read):
    table = read('"time" "cause"\n"1" 1.5 "seal leak"\n"2" 3 "wear"\n"3" 4 "wear"\n')
    assert table["time"].tolist() == [1.5, 3, 4] and table["cause"][0] == "seal leak"


def test_one_column_is_not_split_at_spaces(read):
    assert read("time to failure\n5\n6\n7\n")["time to failure"].tolist() == [5, 6, 7]


@pytest.mark.parametrize("label", ["INF", "-inf", "Infinity", "2E4", "007", "410.10", "NaN"])
def test_labels_that_spell_numbers_stay_as_written(read, label):
    assert read(f"time,cause\n1,{label}\n2,REL\n3,0\n4,GVH\n")["cause"].tolist() == [
        label,
        "REL",
        0,
        "GVH",
    ]


def test_infinity_is_a_number_only_among_numbers(read):
    table = read("time,cause\n1.5,INF\nInf,INF\n")
    assert table["time"].tolist() == [1.5, float("inf")] and table["cause"][0] == "INF"


@pytest.mark.parametrize("first", [2**53, 2**63, 10**25])
@pytest.mark.parametrize("last", ["7", "", "x7"])
def test_long_whole_numbers_keep_their_digits(read, first, last):
    table = read(f"id,time\n{first},1\n{first + 1},2\n{last},3\n")
    assert table["id"].tolist()[:2] == [first, first + 1]


def test_numbers_that_differ_only_in_padding_are_announced(read):
    with pytest.warns(phfit.DataWarning, match="'007' and '7' were read as one"):
        read("id,time\n007,1\n7,2\n")


def test_serial_dates(read):
    columns = {"start_col": "from", "end_col": "to"}
    assert read("from,to\n43831,43862.5\n43831,43832\n", **columns)["time"].tolist() == [31.5, 1]
    assert read("from,to\n43831,2020-01-11\n20200101,43833\n", **columns)["time"].tolist() == [
        10,
        2,
    ]
    with pytest.warns(phfit.DataWarning, match="12000 is 1932-11-07.*entry_col='from'"):
        assert read("from,to\n12000,12010\n", **columns)["time"][0] == 10
    old = read("birth date,died\n5000,30000\n", start_col="birth date", end_col="died")
    assert old["time"][0] == 25000


@pytest.mark.parametrize("rows", ["0,1\n1,2.5", "1990,1995\n2001,2003", "100,40000\n200,41000"])
def test_ages_and_years_are_not_serial_dates(read, rows):
    with pytest.raises(phfit.DataError, match="entry_col='start' and duration_col='stop'"):
        read(f"start,stop\n{rows}\n", start_col="start", end_col="stop")


PLAIN = b"time,cause\n1.5,wear\n20,censored\n3,wear\n"
PLAIN_COLUMNS = {"time": [1.5, 20, 3], "cause": ["wear", "censored", "wear"]}


def zipped(content, names=("folder/table.csv",)):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return stream.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compressed_text(read, pack):
    assert read(pack(PLAIN)).to_dict("list") == PLAIN_COLUMNS
    with pytest.raises(phfit.DataError, match="compressed"):
        read(pack(PLAIN)[:-9])


def test_archives_that_are_not_one_table(read):
    for content in (
        zipped(PLAIN, "ab"),
        gzip.compress(zipped(PLAIN)),
        gzip.compress(b"1" * 10**6) * 60,
    ):
        with pytest.raises(phfit.DataError, match=r"compressed.*Unpack"):
            read(content)


@pytest.mark.parametrize(
    "units", ["h,", "-,", "----,-----", "(hours),-", "[d],[text]", "days,mode of failure"]
)
@pytest.mark.parametrize("options", [{}, {"header_line": 2}])
def test_a_row_of_units_under_the_header(read, units, options):
    text = "Pumps\n" + PLAIN.decode().replace("\n", f"\n{units}\n", 1)
    assert read(text, **options).to_dict("list") == PLAIN_COLUMNS


def test_full_width_digits(read):
    wide = {code: code + 0xFEE0 for code in b"0123456789.-"}
    assert read(PLAIN.decode().translate(wide)).to_dict("list") == PLAIN_COLUMNS
    dates = "a,b\n2020-01-01,2020-01-11\n".translate(wide)
    assert read(dates, start_col="a", end_col="b")["time"].tolist() == [10]
    table = {"time": ["2.5".translate(wide), "4"], "cause": ["1", "0".translate(wide)]}
    assert phfit.CoxianFitter(1).fit(table).model_.mean() == pytest.approx(6.5, rel=1e-4)


@pytest.mark.parametrize(("first", "last"), [("", "+09:00"), ("Z", ""), (" EST", " CET")])
def test_mixed_time_zones(read, first, last):
    with pytest.warns(phfit.DataWarning, match="mix time zones"):
        read(f"a,b\n2020-01-01 08:00{first},2020-01-02 04:00{last}\n", start_col="a", end_col="b")


@pytest.mark.parametrize("date", ["9999-12-31", "31/12/2999", "99991231", "2958465", "0001-01-01"])
def test_a_placeholder_date_is_refused(read, date):
    with pytest.raises(phfit.DataError, match=r"placeholder.*line 2.*last seen"):
        read(f"a,b\n2019-01-01,{date}\n2019-01-05,2020-01-01\n", start_col="a", end_col="b")


@pytest.mark.parametrize("row", ["2019-01-01,2099-12-31", "1900-01-01,2019-03-01"])
def test_a_date_that_may_be_a_placeholder(read, row):
    with pytest.warns(phfit.DataWarning, match=r"may be a placeholder in 1 row \(line 2\)"):
        read(f"a,b\n{row}\n2019-01-05,2020-01-01\n", start_col="a", end_col="b")

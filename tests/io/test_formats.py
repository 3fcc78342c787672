"""Workbooks, and the files of statistical programs."""

import datetime
import decimal
import zipfile
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest

import phfit
from phfit.io import labelled
from phfit.io.columns import numbers

CODED = pd.DataFrame(
    {
        "TIME": [1.5, 2.0, 3.0, 4.0],
        "cause": [2, 0, 1, 2],
        "age": [50, 999, 61, 70],
        "site": ["north", "", "south", "north"],
    }
)
LABELS = {"cause": {0: "censored", 1: "wear", 2: "shock", 3: "unused"}, "age": {999: "refused"}}


@pytest.fixture
def workbook(tmp_path):
    def workbook(hidden=(), epoch=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        book.epoch = epoch or book.epoch
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            sheet.sheet_state = "hidden" if title in hidden else "visible"
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


def test_hidden_sheets_are_read_only_by_name(workbook):
    old, new = [["time"], [1], [2]], [["time"], [3], [4]]
    path = workbook(hidden=["old"], old=old, new=new)
    assert phfit.read_table(path)["time"].tolist() == [3, 4]
    assert phfit.read_table(path, sheet=0)["time"].tolist() == [3, 4]
    assert phfit.read_table(path, sheet="old")["time"].tolist() == [1, 2]


def test_escaped_control_characters_are_spaces(workbook):
    path = workbook(data=[["time_x000D_", "cause"], [1, "a_x000D_\nb"], [2, "a_x0009_b"]])
    assert phfit.read_table(path).to_dict("list") == {"time": [1, 2], "cause": ["a b", "a b"]}


def test_formulas_give_their_saved_values_or_a_warning(workbook, tmp_path):
    path = workbook(data=[["time", "lower"], [5, "=A2-3"], [7, "=A3-3"]])
    with pytest.warns(phfit.DataWarning, match="2 formulas with no calculated value.*'B2'"):
        phfit.read_table(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<v></v>", b"<v />")
            new.writestr(name, content.replace(b"<v />", b"<v>2</v>"))
    assert phfit.read_table(tmp_path / "saved.xlsx")["lower"].tolist() == [2, 2]


@pytest.mark.parametrize("order", [1, -1])
def test_plain_numbers_among_time_spans_are_refused(workbook, order):
    cells = [datetime.timedelta(hours=30), 3][::order]
    table = phfit.read_table(workbook(data=[["time"], *([c] for c in cells)]), line_numbers=True)
    with pytest.raises(phfit.DataError, match=f"among time spans.*line {2 + cells.index(3)}"):
        numbers(table["time"])


def test_clock_times_and_gaps_among_time_spans(workbook):
    rows = [["time", "n"], [datetime.time(6), 1], [datetime.timedelta(hours=30), 2], ["*", 3]]
    hours = numbers(phfit.read_table(workbook(data=rows))["time"], "hours")
    np.testing.assert_array_equal(hours, [6, 30, np.nan])


@pytest.mark.parametrize(
    ("epoch", "serial"), [(None, 43831), (datetime.datetime(1904, 1, 1), 43831 - 1462)]
)
def test_serial_dates_count_from_the_workbooks_epoch(workbook, epoch, serial):
    rows = [["a", "b"], [serial, datetime.date(2020, 1, 11)], [serial, serial + 2]]
    table = phfit.read_table(workbook(epoch=epoch, data=rows), start_col="a", end_col="b")
    assert table["time"].tolist() == [10, 2]


def check_labelled(path):
    table = phfit.read_table(path, line_numbers=True)
    assert table["time"].tolist() == [1.5, 2, 3, 4] and table["site"].isna().sum() == 1
    assert table["cause"].tolist() == ["shock", "censored", "wear", "shock"]
    assert phfit.AalenJohansenFitter().fit(table).causes_ == ["wear", "shock"]
    assert table["age"].tolist() == [50, "refused", 61, 70]
    with pytest.raises(phfit.DataError, match=r"text among numbers.*record 2"):
        phfit.CoxianFitter(1).fit(table, formula="age")


@pytest.mark.parametrize("version", [114, 118])
@pytest.mark.parametrize("library", [labelled.find_spec, lambda name: None])
def test_stata(tmp_path, monkeypatch, version, library):
    monkeypatch.setattr(labelled, "find_spec", library)
    CODED.to_stata(tmp_path / "t", write_index=False, value_labels=LABELS, version=version)
    check_labelled(tmp_path / "t")


def test_stata_codes_may_share_a_label(tmp_path):
    labels = {"cause": {0: "censored", 1: "wear", 2: "wear"}}
    CODED.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    pytest.importorskip("pyreadstat")
    assert phfit.read_table(tmp_path / "t.dta")["cause"].tolist().count("wear") == 3


def test_spss(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    pyreadstat.write_sav(CODED, str(tmp_path / "t.sav"), variable_value_labels=LABELS)
    check_labelled(tmp_path / "t.sav")


@pytest.mark.parametrize("has_readstat", [True, False])
def test_sas_transport_keeps_zeros(tmp_path, monkeypatch, has_readstat):
    pyreadstat = pytest.importorskip("pyreadstat")
    frame = pd.concat([CODED] * 5, ignore_index=True)
    pyreadstat.write_xport(frame, str(tmp_path / "t.xpt"), file_format_version=5)
    if not has_readstat:
        monkeypatch.setattr(labelled, "find_spec", lambda name: None)
    assert phfit.read_table(tmp_path / "t.xpt")["cause"].tolist() == frame["cause"].tolist()


def test_parquet_keeps_types_and_a_named_index(tmp_path):
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame(
        {"id": [7, 9], "time": pd.to_timedelta([1, 2], "D"), "cause": pd.Categorical(["b", "a"])}
    )
    frame.set_index("id").to_parquet(tmp_path / "t.parquet")
    pd.testing.assert_frame_equal(phfit.read_table(tmp_path / "t.parquet"), frame)


@pytest.mark.parametrize(("head", "library"), [(b"$FL2@", "pyreadstat"), (b"PAR1\x15", "pyarrow")])
def test_a_missing_library_is_named(read, monkeypatch, head, library):
    monkeypatch.setattr(labelled, "find_spec", lambda name: None)
    with pytest.raises(phfit.DataError, match=f"pip install {library}"):
        read(head)


def test_a_damaged_file_is_named_by_its_format(read):
    with pytest.raises(phfit.DataError, match="not a readable Stata file"):
        read(b"<stata_dta><header>")


def test_sas_labels_come_from_the_catalog_beside_the_file(tmp_path, monkeypatch):
    pyreadstat = pytest.importorskip("pyreadstat")
    pyreadstat.write_xport(CODED, str(tmp_path / "t.xpt"), variable_format={"cause": "WHY8."})
    (tmp_path / "formats.sas7bcat").touch()  # nothing free can write one
    catalog = SimpleNamespace(value_labels={"WHY.": LABELS["cause"]})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, catalog))
    assert phfit.read_table(tmp_path / "t.xpt")["cause"].tolist()[:2] == ["shock", "censored"]


def test_a_date_far_in_the_future_does_not_stop_the_reading(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    days = [datetime.date(2020, 1, 1), datetime.date(2020, 1, 11), datetime.date(9999, 12, 31)]
    pyreadstat.write_sav(pd.DataFrame([days], columns=[*"abc"]), str(tmp_path / "t.sav"))
    assert phfit.read_table(tmp_path / "t.sav", start_col="a", end_col="b")["time"].tolist() == [10]


def written(tmp_path, writer, table, **keywords):
    path = str(tmp_path / "table")
    getattr(pytest.importorskip("pyreadstat"), writer)(pd.DataFrame(table), path, **keywords)
    return path


NEW_YEAR = datetime.datetime(2020, 1, 1)
DAY_1960 = (NEW_YEAR - datetime.datetime(1960, 1, 1)).days
SECOND_1582 = (NEW_YEAR - datetime.datetime(1582, 10, 14)).total_seconds()


@pytest.mark.parametrize(
    ("writer", "shown", "number"),
    [
        *(("write_dta", shown, DAY_1960) for shown in ("%tdDD/NN/CCYY", "%-td", "%dM_d,_CY")),
        *(("write_dta", shown, DAY_1960 * 864e5) for shown in ("%tcDDmonCCYY", "%tcHH:MM", "%tC")),
        *(("write_dta", f"%t{k}", 60 * n) for k, n in zip("wmqh", (52, 12, 4, 2), strict=True)),
        ("write_dta", "%ty", 2020),
        *(("write_xport", shown, DAY_1960) for shown in ("WORDDATE18.", "MONYY7.", "YEAR4.")),
        *(("write_xport", shown, DAY_1960 * 86400) for shown in ("DTDATE9.", "E8601DZ25.")),
        *(("write_sav", shown, SECOND_1582) for shown in ("MOYR8", "QYR8", "DATETIME20")),
    ],
)
def test_a_date_in_any_display_format(tmp_path, writer, shown, number):
    table = {"a": [float(number)], "b": ["2020-01-11"]}
    path = written(tmp_path, writer, table, variable_format={"a": shown})
    assert phfit.read_table(path, start_col="a", end_col="b")["time"].tolist() == [10]


def test_statas_weeks_are_numbers_unless_they_are_named_as_dates(tmp_path):
    table = {"a": [3120.0, 3171], "b": [3130.0, 3172]}
    path = written(tmp_path, "write_dta", table, variable_format=dict.fromkeys(table, "%tw"))
    assert phfit.read_table(path).to_dict("list") == table
    assert phfit.read_table(path, start_col="A", end_col="b")["time"].tolist() == [70, 9]


def test_a_plain_number_beside_a_date_has_no_known_origin(tmp_path, read):
    table = {"a": [21915.0], "b": [21925.0]}
    path = written(tmp_path, "write_xport", table, variable_format={"b": "DATE9."})
    with pytest.raises(phfit.DataError, match="Give them a date format"):
        phfit.read_table(path, start_col="a", end_col="b")
    with pytest.warns(phfit.DataWarning, match="1959-12-31. If it counts from 1960"):
        read("a,b\n21915,2020-01-11\n", start_col="a", end_col="b")


@pytest.mark.parametrize(
    ("writer", "shown", "hour"),
    [
        ("write_sav", "DTIME11", 3600),
        ("write_xport", "TIME8.", 3600),
        ("write_dta", "%tcHH:MM", 36e5),
    ],
)
def test_durations_of_over_a_day(tmp_path, writer, shown, hour):
    table = {"time": np.array([5, 30, np.nan]) * hour, "n": 1}
    path = written(tmp_path, writer, table, variable_format={"time": shown})
    np.testing.assert_array_equal(numbers(phfit.read_table(path)["time"], "hours"), [5, 30, np.nan])


def test_excels_durations_in_a_format_for_the_time_of_day(workbook):
    book = openpyxl.load_workbook(path := workbook(data=[["time"], [0.25], [1.25], [70.5]]))
    for cell in book.active["A"][1:]:
        cell.number_format = "h:mm"
    book.save(path)
    assert numbers(phfit.read_table(path)["time"]).tolist() == [0.25, 1.25, 70.5]


@pytest.mark.parametrize("library", [labelled.find_spec, lambda name: None])
def test_a_labelled_zero(tmp_path, monkeypatch, library):
    monkeypatch.setattr(labelled, "find_spec", library)
    labels = {"cause": {0: "In remission", 1: "Relapse", 2: "Death"}}
    CODED.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    table, fit = phfit.read_table(tmp_path / "t.dta"), phfit.AalenJohansenFitter().fit
    with pytest.warns(phfit.DataWarning, match="code 0.*censored='In remission'"):
        fit(table.rename(columns={"cause": "end"}), event_col="end")
    assert fit(table, censored=0).causes_ == ["Relapse", "Death"]
    assert len(fit(table, censored=[]).causes_) == 3


@pytest.mark.parametrize(
    ("writer", "code", "declared"),
    [("write_sav", 9.0, "missing_ranges"), ("write_dta", "a", "missing_user_values")],
)
def test_a_labelled_missing_code_is_a_gap_that_can_be_named(tmp_path, writer, code, declared):
    table = {
        "time": [1.0, 2, 3, 4],
        "cause": [1.0, 2.0, 0.0, code],
        "age": [50.0, code, 60.0, 70.0],
    }
    labels = {"cause": {0: "censored", 1: "wear", 2: "shock", code: "unknown"}}
    keywords = {declared: {"cause": [code], "age": [code]}, "variable_value_labels": labels}
    table = phfit.read_table(written(tmp_path, writer, table, **keywords))
    assert table.isna().sum().tolist() == [0, 1, 1] and table["age"].mean() == 60
    fit = phfit.CoxianFitter(1).fit(table, unknown_cause="unknown")
    assert fit.causes_ == ["wear", "shock"] and fit.model_.mean() == pytest.approx(10 / 3, rel=1e-4)
    with pytest.raises(phfit.DataError, match="'unknown' there, which it declares as missing"):
        phfit.CoxianFitter(1).fit(table)


def test_decimals_from_a_database(tmp_path):
    pytest.importorskip("pyarrow")
    cells = {"time": ["1.5", "2.0", "3.0"], "cause": ["1", "2", "0"]}
    frame = pd.DataFrame(cells).map(decimal.Decimal)
    frame.to_parquet(tmp_path / "t.parquet")
    table = phfit.read_table(tmp_path / "t.parquet")
    assert table["time"].dtype == float and table["cause"].dtype.kind == "i"
    assert phfit.AalenJohansenFitter().fit(frame).causes_ == [1, 2]


def with_rows(path, rows):
    with zipfile.ZipFile(path) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name, content in parts.items():
            new.writestr(name, content.replace(b"</sheetData>", rows + b"</sheetData>"))
    return path


def test_workbooks_that_are_larger_than_their_tables(workbook):
    row = b'<row r="%d"><c r="A%d"><v>1</v></c><c r="XFD%d" s="0"/></row>'
    path = with_rows(workbook(data=[["time"], [1]]), row % (3, 3, 3))
    assert phfit.read_table(path).to_dict("list") == {"time": [1, 1]}
    for rows in (row % ((2 * 10**9,) * 3), b" " * 51_000_000):
        with pytest.raises(phfit.DataError, match="above the limit"):
            phfit.read_table(with_rows(workbook(data=[["time"], [1]]), rows))

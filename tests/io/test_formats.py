"""Workbooks, and the files of statistical programs."""

import datetime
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

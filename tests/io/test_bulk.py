"""The C parser must give what reading cell by cell gives: values, lines, warnings and errors."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import phfit
from phfit.io import bulk, decoding, reading

USUAL = {
    "count": lambda k: str(37 * k % 101),
    "code": lambda k: str(k % 3),
    "size": lambda k: f"{k / 8 + 0.0625}",
    "thousandths": lambda k: f"{k + 1.125}",
    "label": lambda k: ("seal", "wear", '"a b"')[k % 3],
    "empty": lambda k: "",
}
SURPRISES = [
    *("", " ", "NA", "na", "*", "nan", "Inf", "INF", "infinity", "1e3", "-0", "+5", " 7 ", "TRUE"),
    *("1.000", "1.250", '"1,250"', '"2,5"', "2.5", "9007199254740993", "1" * 25, "0x10", "1_0"),
    *("Seal", "défaut", '"two\nlines"', '"a ""b"""', '5" pipe', '"a" ', ' "a"', '"a"b', '"open'),
    *("\xa0", "\u22125", "#", "1d3", ".", "-", "5.", ".5", "1e", "\n", "\n\n", ",", ";;", '""'),
]


def outcome(read, text, sample_rows, **options):
    with (
        mock.patch.object(reading, "SAMPLE_ROWS", sample_rows),
        mock.patch.object(decoding, "BLOCK_SIZE", 200),
        warnings.catch_warnings(record=True) as seen,
    ):
        warnings.simplefilter("always")
        try:
            table = read(text, line_numbers=True, header_line=2, **options)
        except phfit.DataError as error:
            return None, type(error)
    return table, [str(each.message) for each in seen]


@settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    kinds=st.lists(st.sampled_from(list(USUAL)), min_size=1, max_size=4),
    changes=st.lists(
        st.tuples(st.integers(0, 59), st.integers(0, 3), st.sampled_from(SURPRISES)), max_size=3
    ),
    delimiter=st.sampled_from(",;\t "),
    line_end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    decimal_comma=st.booleans(),
)
def test_both_paths_agree(read, kinds, changes, delimiter, line_end, decimal_comma):
    rows = [[USUAL[kind](k) for kind in kinds] for k in range(60)]
    if decimal_comma:
        rows = [[f'"{c.replace(".", ",")}"' if "." in c else c for c in row] for row in rows]
    for k, position, cell in changes:
        rows[k][position % len(kinds)] = cell
    lines = (delimiter.join(row) for row in [[f"c{k}" for k in range(len(kinds))], *rows])
    text = "Title\n" + line_end.join(lines)
    expected, expected_said = outcome(read, text, 1000, delimiter=delimiter)
    table, said = outcome(read, text, 30, delimiter=delimiter)
    assert said == expected_said
    if expected is not None:
        pd.testing.assert_frame_equal(table, expected, check_exact=True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_long_file_goes_to_the_c_parser_once_and_keeps_every_digit(read, encoding):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "time": generator.exponential(1, 20_000),
            "cause": generator.choice(["NA", "défaut", "worn,\u00a0torn"], 20_000),
            "id": 2**60 + np.arange(20_000),
        }
    )
    with mock.patch.object(bulk.pd, "read_csv", wraps=pd.read_csv) as parser:
        table = read(frame.to_csv(index=False).encode(encoding), line_numbers=True)
    expected = frame.replace("worn,\u00a0torn", "worn, torn").set_axis(range(2, 20_002))
    pd.testing.assert_frame_equal(table, expected.rename_axis("line"), check_exact=True)
    assert parser.call_count == 1


@pytest.mark.parametrize(
    ("last", "message"), [("1,a,b", "Line 3002 has 3 cells"), ('1,"a', "Line 3002 cannot be read")]
)
def test_a_fault_far_down_is_named_by_its_line(read, last, message):
    with pytest.raises(phfit.DataError, match=message):
        read("time,cause\n" + "2,a\n" * 3000 + last + "\n3,b\n")


def test_a_code_page_that_shows_late_is_found(read):
    with pytest.warns(phfit.DataWarning, match="cp1252, which gives 'défaut'"):
        table = read(("time,cause\n" + "2,a\n" * 100_000 + "3,défaut\n").encode("cp1252"))
    assert table["cause"].iloc[-1] == "défaut"


@pytest.mark.parametrize("header", ["time,cause", "time,cause,"])
def test_a_trailing_delimiter_adds_no_column(read, header):
    assert list(read(f"{header}\n" + "2,a,\n" * 3000)) == ["time", "cause"]


def test_a_long_column_of_names_that_nearly_all_differ(read):
    names = [f"Unit {k % 5000}" for k in range(6000)]
    with pytest.warns(phfit.DataWarning, match="letter case"):
        table = read("id,time\n" + "".join(f"{name},1\n" for name in [*names, "UNIT  7 "]))
    assert table["id"].tolist() == [*names, "Unit 7"]

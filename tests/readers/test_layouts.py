"""Headers, footers and cells as instruments and programs write them."""

import gzip

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayes_langevin as bl
from bayes_langevin.readers.text import lines as text_lines


def rows(x, form="{},{:.4f}", first=0):
    return [form.format(first + i, value) for i, value in enumerate(x)]


@pytest.mark.parametrize(
    "write",
    [
        lambda v: f'"${v:,.2f}"',
        lambda v: f'"{v:,.2f} €"'.translate(str.maketrans(",.", ".,")),
        lambda v: f"{v:.2f}%",
        lambda v: f'"({-v:,.2f})"' if v < 0 else f'"{v:,.2f}"',
        lambda v: f"($ {-v:.2f})" if v < 0 else f"$ {v:.2f}",
        lambda v: f"{v:.2f} mV",
        lambda v: f"USD {v:.2f}",
        lambda v: f"{v:,.2f}".replace(",", " ").replace("-", "−"),
        lambda v: f"{v:.7E}".replace("E", "D"),
    ],
)
def test_decorated_numbers_are_read_and_never_passed_over(write, read, x):
    values = np.round(1000 * x, 2)
    table = [f"{i},{write(v)},{100 + i % 7}" for i, v in enumerate(values)]
    assert_allclose(read(["t,close,volume", *table], "close").x, values)
    with pytest.raises(bl.InputError, match="several columns of numbers: close, volume"):
        read(["t,close,volume", *table])


@pytest.mark.parametrize("odd", ["<0.1", "1.2K", "3.5E", "12%", "1.2 ± 0.1", "(3", "OFF"])
@pytest.mark.parametrize("count", [1, 70])
def test_an_odd_cell_is_named_and_its_column_is_not_passed_over(odd, count, read, x):
    cells = [*x[:30], *[odd] * count, *x[30 + count :]]
    table = ["t,a,b", *(f"{i},{cell},{i % 7}" for i, cell in enumerate(cells))]
    with pytest.raises(bl.InputError, match="several columns of numbers: a, b"):
        read(table)
    with pytest.raises(bl.InputError, match=r"Column a, line \d+ holds"):
        read(table, "a")
    assert read(table, "a", missing=odd).n_gaps == 1


@pytest.mark.parametrize("before", ["", "OFF"])
def test_a_column_that_starts_late_is_not_passed_over(before, read, ou_path):
    table = [f"{i},{before if i < 1100 else v},{i % 7}" for i, v in enumerate(ou_path(1200))]
    with pytest.raises(bl.InputError, match="several columns of numbers: a, b"):
        read(["t,a,b", *table])


def test_points_that_may_mark_thousands_are_not_guessed(read, x):
    values = np.rint(1000 + 100 * x)
    table = ["t;x", *(f"{i};{v:,.0f}".replace(",", ".") for i, v in enumerate(values))]
    with pytest.raises(bl.InputError, match="decimals or thousands"):
        read(table)
    assert_array_equal(read(table, decimal=",").x, values)


HEADERS = {
    "logger": ['"TOA5","site","CR1000","7"', '"T","REC","AirT"', '"s","RN","Deg C"', '"","","Avg"'],
    "tracker": ["T,ID,AIRT", "Time,Spot,Air", "Time,Spot,Air", "(sec),,(K)"],
    "levels": ["Price,Open,AirT", "Ticker,A,A", "t,,"],
    "settings": ["Rate,1500,2", "Gain,3,4", "", "t,other,AirT"],
    "legends": ['@ xaxis label "Time (ps)"', '@ s0 legend "P"', '@ s1 legend "AirT"'],
    "numbered": ["# Column 1: time", "# Column 2: P", "# Column 3: AirT", "# made today"],
    "ruled": ["t,P,AirT", "=" * 20],
    "listed": ["# Columns: t P AirT", "# made today"],
    "with units": ["#t,P,AirT", "#s,hPa,K"],
}


@pytest.mark.parametrize("name", HEADERS)
def test_a_name_may_stand_in_any_row_of_the_header(name, read, x):
    table = [f"{i / 4},{i % 5},{v}" for i, v in enumerate(x)]
    data = read(HEADERS[name] + table, "AirT")
    assert_array_equal(data.x, x)
    assert (data.dt, data.names[0].lower()) == (0.25, "airt")


def test_two_rows_of_a_header_name_a_column_together(read, x):
    frame = pd.DataFrame({("Close", "A"): -x, ("Close", "B"): x, ("Open", "B"): -x})
    assert_array_equal(read(frame.to_csv(), "Close B", dt=1).x, x)
    with pytest.raises(bl.InputError, match="all called 'Close'"):
        read(frame.to_csv(), "Close", dt=1)


@pytest.mark.parametrize("length", [3, 3000])
def test_a_table_is_found_within_a_log(length, read, x):
    words = ["units real", "pair_style lj 2.5", "  1 by 1 by 1 grid", "memory = 3.2 | 3.2 | 3.2 MB"]
    chatter = [words[i % 4] for i in range(length)]
    table = ["Step Temp", *rows(x, "{:6} {:10.4f}")]
    data = read(
        [*chatter, *table, "Loop time of 1.0 on 1 procs", "", *chatter], "Temp", time="Step"
    )
    assert_array_equal(data.x, x)
    assert f"data begin at line {length + 2}; left out lines {length + 122} to" in repr(data)


def test_two_tables_are_not_joined_and_lines_chooses_one(read, x):
    text = ["t,x", *rows(x[:60]), "", "t,y", *rows(x[60:], first=60)]
    with pytest.raises(bl.InputError, match="Line 63 holds 't y', and another table"):
        read(text)
    assert_array_equal(read(text, "x", lines=(None, 61)).x, x[:60])
    assert_array_equal(read(text, "y", lines=(64, None)).x, x[60:])
    with pytest.warns(bl.LangevinWarning, match="hold another table"):
        read(["t x", *rows(x[:100], "{} {}"), "t y z", *rows(x[100:], "{} {} 1")])


@pytest.mark.parametrize(
    "footer",
    [
        ["Provided without warranty."],
        ["Mean,0.12", "SD,0.64"],
        ["count,120", "mean,0.1", "25%,-0.5", "50%,0", "max,2"],
        ["", ",0.12"],
        ["Total,,12"],
        ["120 rows,"],
        ["Source: a, b, and c", *[","] * 100],
        ["Average,0.3", *["more words"] * 100],
    ],
)
def test_a_footer_is_left_out_and_noted(footer, read, x):
    data = read(["sample,x", *rows(x), *footer], dt=1)
    assert_array_equal(data.x, x)
    assert "left out line" in repr(data)


def test_summaries_below_ids_are_left_out(read, x, runs_of):
    table = [f"{'ab'[i // 60]},{v}" for i, v in enumerate(x)]
    data = read(["id,x", *table, "mean,0.1"], trajectory="id", dt=1)
    np.testing.assert_equal(runs_of(data), {"a": x[:60], "b": x[60:]})


def test_a_run_may_be_called_as_a_summary_is(read, ou_path):
    table = [f"{'Ann' if i < 1100 else 'Max'},{v}" for i, v in enumerate(ou_path(1200))]
    assert read(["id,x", *table], trajectory="id", dt=1).n_transitions == 1198


def test_a_row_whose_id_is_a_word_among_numbers_is_data(read, x):
    table = [f"{'a1b'[i // 40]},{v}" for i, v in enumerate(x)]
    assert read(table[:80], 1, trajectory=0, dt=1).n_transitions == 78
    assert read(["id,x", *table[40:]], trajectory="id", dt=1).n_transitions == 78


def test_names_of_two_words_are_told_by_wider_spaces(read, x):
    assert_array_equal(
        read(["#  Step Nr.   Bead pos", *rows(x, "{:9} {:10}")], "Bead pos", dt=1).x, x
    )


def test_a_remark_amid_the_data_is_a_gap_and_a_repeated_header_is_not(read, x):
    table = rows(x, "{1} {1}")
    assert_array_equal(read(["a b", *table[:50], "a b", *table[50:]], "a", dt=1).x, x)
    with pytest.warns(bl.LangevinWarning, match="Line 52 holds 'WARNING: lost the sensor'"):
        data = read(["a b", *table[:50], "WARNING: lost the sensor", *table[50:]], "a", dt=1)
    assert_array_equal(data.x, np.insert(x, 50, np.nan))


@pytest.mark.parametrize(
    ("form", "lost"),
    [
        ("{},{:.4f}", 1),
        ("{},{:.4f}", 7),
        ("{},{:.4f}", 10),
        ("{} {:.4f}", 9),
        ("{},{:.5e}", 1),
        ("{},{:.5e}", 4),
        ("{},{:g}", 6),
    ],
)
def test_a_cut_last_line_is_left_out_with_a_warning(form, lost, read, x):
    whole = "\n".join(rows(250 + x, form))
    assert len(read(whole, 1, dt=1)) == len(x)
    with pytest.warns(bl.LangevinWarning, match="Line 120.*cut short"):
        assert_allclose(read(whole[:-lost], 1, dt=1).x, 250 + x[:-1], rtol=1e-5)


def test_a_last_line_that_is_whole_after_all_can_be_kept(read, x):
    assert read("\n".join([*rows(x), "120,2"]), dt=1, lines=(None, 121)).x[-1] == 2


@pytest.mark.parametrize(
    "ids", [("A", "#2", "C"), ("#1", "B", "C"), ("#1", "#2", "#3"), ("1", "#2", "3")]
)
def test_an_id_may_begin_with_a_hash(ids, read, x, runs_of):
    table = [f"{ids[i // 40]},{i % 40},{v}" for i, v in enumerate(x)]
    data = read(["id,t,x", *table, "# done"], trajectory="id")
    np.testing.assert_equal(runs_of(data), dict(zip(ids, x.reshape(3, 40), strict=True)))


def test_a_row_that_is_commented_out_stays_out(read, x):
    table = [f"{'#' * (i == 7)}A,{i},{v}" for i, v in enumerate(x)]
    assert_array_equal(read(["id,t,x", *table], trajectory="id").x, np.delete(x, 7))


@pytest.mark.parametrize("flush", "<>")
@pytest.mark.parametrize("blanks", [[7], range(0, 120, 3), range(10, 110)])
def test_a_blank_field_of_fixed_width_is_a_gap(flush, blanks, read, x):
    cells = [("t", "x", "y"), *((i, "" if i in blanks else v, -v) for i, v in enumerate(x))]
    text = ["".join(f"{cell:{flush}10}" for cell in row).rstrip() for row in cells]
    assert_array_equal(read(text, "x").x, np.where(np.isin(range(120), blanks), np.nan, x))
    assert_array_equal(read(text, "y").x, -x)


def test_fields_of_fixed_width_may_touch(read, x):
    text = [
        f"{i:4}{v:7.4f}{-v:7.4f}"
        for i, v in enumerate(np.abs(x) * np.where(np.arange(120) % 9, 1, -1))
    ]
    assert_array_equal(np.abs(read(text, 2, dt=1, separator=[4, 7, 7]).x), np.abs(x))
    text = [f"{i:4}{v:8.4f}{-999.99 if i == 50 else v:8.3f}" for i, v in enumerate(x)]
    assert_array_equal(read(text, 1, dt=1).x, x)


def test_fortran_may_drop_the_letter_of_an_exponent(read):
    assert_array_equal(
        read(["1.5D+00", "2.5-103", "*******", "-0.1d1", "2"], dt=1).x,
        [1.5, 2.5e-103, np.nan, -1, 2],
    )


def test_a_date_and_a_clock_between_spaces_may_have_two_names(read, x):
    stamps = pd.date_range("2020-01-01 11:00", periods=120, freq="min")
    for header, form in (("date time x", "%Y-%m-%d %H:%M"), ("time x", "%d-%b-%Y %I:%M:%S %p")):
        table = [f"{t:{form}} {v}" for t, v in zip(stamps, x, strict=True)]
        assert read([header, *table], "x", time_unit="min").dt == 1


def test_a_quote_that_stays_open_ends_with_its_line(read, x):
    table = [f"{i},{v},{'"5 inch' if i in (3, 9) else 'fine'}" for i, v in enumerate(x)]
    assert_array_equal(read(["t,x,note", *table]).x, x)


def test_a_separator_may_be_named(read, x):
    assert_array_equal(read(["t:x", *rows(x, "{}:{}")], separator=":").x, x)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (lambda: gzip.compress(b"\n" * 10**7), {}, "blank lines"),
        (lambda: b"1 " * 2**16 + b"1\n", {}, "Line 1 is longer than"),
        (lambda: b"1\n2\n" + b"3" * 2**17, {}, "Line 3 is longer than"),
        (lambda: b"1 " * 21 + b"\n", {"column": list(range(21))}, "at most 20 variables"),
        (lambda: b"1\n2\n3\n", {"lines": (5, 2)}, "in that order"),
        (lambda: b"1\n2\n3\n", {"lines": (5, None)}, "empty"),
        (lambda: b"1\n2\n3\n", {"separator": "ab"}, "separator must be"),
        (lambda: b"1\n2\n3\n", {"shape": "row"}, "Did you mean 'rows'"),
    ],
)
def test_limits_and_senseless_options_are_refused(content, options, message, read, monkeypatch):
    if "longer" in message:
        monkeypatch.setattr(text_lines, "MAX_LINE", 2**16)
        monkeypatch.setattr(text_lines, "BLOCK_BYTES", 2**12)
    with pytest.raises(bl.InputError, match=message):
        read(content(), dt=1, **options)


def test_the_number_of_columns_is_limited(read):
    with pytest.raises(bl.InputError, match="100,001 columns, and the limit is 100,000"):
        read([",".join(["1.5"] * 100_001)] * 3, shape="table")

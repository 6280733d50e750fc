"""The four rules that hold for every file, each on files of several makes."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import bayes_langevin as bl

ROWS = np.arange(120)
DAYS = pd.date_range("2021-03-01", periods=120)


class TestEveryCellIsAccountedFor:
    @pytest.mark.parametrize(
        ("header", "row"),
        [
            ("temp,rh", "{v:.3f},{w:.2f},{flag}"),
            ("temp\trh", "{v:.3f}\t{w:.2f}\t{flag}"),
            ("n;temp", "{i};{v:.3f};{flag}"),
            ("date,temp", "{day},{v:.3f},{flag}"),
            ("date,temp", "{day},{comma}"),
            ('"t","temp"', "{i},{comma}"),
            ("k,temp", "{i},{comma}"),
            ("t,temp,", "{i},{comma}"),
            ("t,temp,note", "{i},{comma},ok"),
            ("year temp source", "{year} {spaced} census"),
            ("t,temp,rh", "{i},{comma},{comma}"),
            ("year temp", "{year} {spaced}"),
            ("k temp", "{i} {spaced}"),
            ("temp", "{spaced}"),
        ],
    )
    def test_rows_with_more_cells_than_names_are_refused(self, header, row, read, x):
        def cells(i, v):
            return {"i": i, "v": v, "w": 60 - v, "flag": i % 2, "year": 1800 + i} | {
                "day": DAYS[i].date(),
                "comma": f"{v:.3f}".replace(".", ","),
                "spaced": f"{v:.3f}".replace(".", " "),
            }

        text = [header, *(row.format(**cells(i, 20 + v)) for i, v in enumerate(x))]
        for column in ("temp", None):
            with pytest.raises(bl.InputError, match=r"more cells \(\d\) than the header has names"):
                read(text, column, dt=1)

    def test_a_position_settles_a_short_header_but_not_a_split_number(self, read, table, x):
        assert_array_equal(read(table("temp,rh", x, -x, ROWS % 2), 0, dt=1).x, x)
        split = [f"{20 + v:.3f}".replace(".", ",") for v in x]
        with pytest.warns(bl.LangevinWarning, match="split between columns"):
            read(table("t,temp", ROWS, split), 1, dt=1)

    @pytest.mark.parametrize("names", [ROWS, ROWS + 1, [f'"{i + 1}"' for i in ROWS]])
    @pytest.mark.parametrize("separator", " ,")
    def test_row_names_need_no_heading(self, names, separator, read, table, x):
        text = table(f"a{separator}b", names, x, -x, separator=separator)
        assert_array_equal(read(text, "a", dt=1).x, x)

    @pytest.mark.parametrize("names", [DAYS.date, [f"r{i}" for i in ROWS], ROWS / 8])
    def test_labels_that_may_have_the_first_name_give_a_warning(self, names, read, table, x):
        with pytest.warns(bl.LangevinWarning, match="first column is taken to lack its name"):
            assert_array_equal(read(table("a,b", names, x, -x), "a", dt=1).x, x)

    def test_row_names_are_found_before_a_last_column_of_words(self, read, table, x):
        names, words = [f'"{i + 1}"' for i in ROWS], ["ok"] * 120
        assert_array_equal(
            read(table("a b c", names, x, -x, words, separator=" "), "b", dt=1).x, -x
        )
        with pytest.warns(bl.LangevinWarning, match="last column is taken to lack its name"):
            read(table("a,b,c", ROWS + 1, x, -x, words), "b", dt=1)

    def test_more_names_than_cells_give_a_warning(self, read, table, x):
        with pytest.warns(bl.LangevinWarning, match="A name may hold a space"):
            read(table("Time s A B", ROWS, x, -x, separator=" "), "A")

    @pytest.mark.parametrize(
        ("header", "row"),
        [
            ("", "{sign}{size:9.4f} g"),
            ("", "{blank}{size:9.4f} g"),
            ("", "{blank} {size}"),
            ("", "S {sign} {size} g"),
            ("t mass", "{i} {sign}  {size}"),
            ("t mass", "{i} {blank}  {size} kg"),
            ("t,mass", "{i},{sign}   {size}"),
        ],
    )
    @pytest.mark.parametrize("level", [0, 1])
    def test_a_sign_apart_from_its_number_is_kept(self, header, row, level, read, x):
        values = np.round(x + level, 4)
        rows = [
            row.format(i=i, sign="+-"[int(v < 0)], blank=" -"[int(v < 0)], size=abs(v))
            for i, v in enumerate(values)
        ]
        assert_array_equal(read([header, *rows], dt=1).x, values)

    def test_a_dash_that_marks_a_gap_is_no_sign(self, read, table, x):
        gaps = np.where(ROWS % 7 == 3, "-", x)
        assert_array_equal(read(table("", ROWS, gaps, x + 9, separator=" "), 2, dt=1).x, x + 9)

    @pytest.mark.parametrize("header", ["", "sign,x"])
    @pytest.mark.parametrize("plus", ["+", ""])
    def test_a_column_of_signs_gives_a_warning(self, header, plus, read, table, x):
        with pytest.warns(bl.LangevinWarning, match="has '-' before it"):
            read(table(header, np.where(x < 0, "-", plus), np.abs(x)), dt=1)

    def test_words_that_vary_beside_a_number_give_a_warning(self, read, table, x):
        for words in (["Cr"] * 70 + ["Dr"] * 50, [""] * 110 + ["k"] * 10):
            with pytest.warns(bl.LangevinWarning, match=f"line \\d+ has '{words[-1]}'"):
                read(table("t a b", ROWS, x, -x, words, separator=" "), "b")

    def test_units_after_the_numbers_need_no_names(self, read, x):
        data = read(
            ["t U I", *(f"{10 * i} ms {v} V {-v} A" for i, v in enumerate(x))], "I", time_unit="s"
        )
        assert_array_equal(data.x, -x)
        assert data.dt == 0.01

    def test_a_footnote_mark_is_noted_and_a_c_library_nan_is_a_gap(self, read, table, x):
        cells = [*x[:9], f"{x[9]}*", "-1.#IND00", f"{x[11]}#", "1.#QNAN0", "nan(ind)", *x[14:]]
        data = read(table("t x", ROWS, cells, separator=" "))
        assert_array_equal(data.x, np.where(np.isin(ROWS, [10, 12, 13]), np.nan, x))
        assert "marks such as *" in repr(data)

    @pytest.mark.parametrize(
        "ids", ["a @b %c", "@a b #c", "@a @b @c", "%a %b c", "b @b c", "1 @2 %3"]
    )
    @pytest.mark.parametrize(("header", "separator"), [("id,t,x", ","), ("", "\t"), ("u t x", " ")])
    def test_a_row_is_no_comment_whatever_its_id(
        self, ids, header, separator, read, table, x, runs_of
    ):
        text = table(header, np.repeat(ids.split(), 40), ROWS % 40, x, separator=separator)
        runs = runs_of(read(text, 2, time=1, trajectory=0))
        assert_equal(runs, dict(zip(ids.split(), x.reshape(3, 40), strict=True)))

    def test_a_run_in_a_row_is_no_comment(self, read, table, x, runs_of):
        runs = dict(zip(["a", "@b", "#c"], x.reshape(3, 40), strict=True))
        text = table("", runs, *x.reshape(3, 40).T)
        assert_equal(runs_of(read(text, shape="rows", dt=1)), runs)

    def test_each_line_that_is_left_out_is_reported(self, read, table, x):
        text = table("t,x", ROWS, x)
        text[8], text[50:50], text[70:70] = f"#{text[8]}", ["-----"], ["Mean,0.3"]
        said = repr(read(text))
        assert "left out comments at lines 9, 51" in said
        assert "left out means, sums and the like at line 71" in said

    @pytest.mark.parametrize(
        "odd", ["cell\u00a0one", "cell  one", "cell one\u200b", "cell\u2009one"]
    )
    def test_an_unseen_difference_makes_no_run(self, odd, read, table, x):
        ids = np.where(ROWS == 20, odd, "cell one")
        assert_array_equal(read(table("id,t,x", ids, ROWS, x), trajectory="id").x, x)

    @pytest.mark.parametrize("odd", ["BÜHL", "Bühl.", "BÃ¼hl", "Ｂüｈｌ"])
    def test_labels_that_are_nearly_alike_give_a_warning(self, odd, read, table, x):
        text = table("at,t,x", np.where(ROWS < 99, "Bühl", odd), ROWS, x)
        with pytest.warns(bl.LangevinWarning, match=f"'Bühl' and '{odd}'"):
            read(text, trajectory="at")
        with pytest.warns(bl.LangevinWarning, match=f"'{odd}' are left out"):
            read(text, where={"at": "Bühl"})
        assert_array_equal(read(text, where={"at": ["Bühl", odd]}).x, x)


class TestOrderIsNeverAssumedAgainstEvidence:
    @pytest.mark.parametrize("form", ["%Y%m%d", "%y%m%d", "%Y%m%d%H%M", "%d %b %Y", "%G-W%V-%u"])
    @pytest.mark.parametrize("heading", ["trade_dt", "Handelstag", ""])
    def test_dates_under_any_heading_turn_the_series(self, form, heading, read, table, x):
        text = table(f"code,{heading},x", ["A1"] * 120, DAYS.strftime(form)[::-1], x[::-1])
        assert_array_equal(read(text, "x", dt=1).x, x)

    @pytest.mark.parametrize(
        "labels",
        [
            ROWS + 7,
            ROWS**2 / 3,
            1_600_000_000 + 60 * ROWS,
            [f"img_{i}.tif" for i in ROWS],
            [f"Q{i % 4 + 1} {1990 + i // 4}" for i in ROWS],
            [f"{1900 + i}/{i + 1:03}" for i in ROWS],
            1990 + ROWS // 12,
        ],
    )
    @pytest.mark.parametrize("is_numbered", [False, True])
    def test_any_other_column_that_runs_backwards_is_named(self, labels, is_numbered, read, x):
        frame = pd.DataFrame({"x": x, "key": labels})
        assert_array_equal(read(frame.to_csv(index=is_numbered), "x", dt=1).x, x)
        text = frame[::-1].reset_index(drop=True).to_csv(index=is_numbered)
        with pytest.warns(bl.LangevinWarning, match="Column key runs backwards"):
            read(text, "x", dt=1)
        assert_array_equal(read(text, "x", dt=1, reverse=True).x, x)
        assert_array_equal(read(text, "x", dt=1, time=False).x, x[::-1])

    def test_a_column_may_run_backwards_within_each_run(self, read, table, x):
        with pytest.warns(bl.LangevinWarning, match="Column k runs backwards"):
            read(
                table("id,k,x", ROWS // 4, [f"k{9 - i % 4}" for i in ROWS], x),
                "x",
                trajectory="id",
                dt=1,
            )

    def test_only_dates_count_against_a_column_of_times(self, read, table, x):
        assert_array_equal(read(table("t,battery,x", ROWS, 9 - ROWS / 50, x), "x").x, x)
        with pytest.warns(bl.LangevinWarning, match='give time="date"'):
            read(table("n,date,x", ROWS, DAYS.date[::-1], x), "x", time="n")

    def test_a_slow_signal_is_no_evidence(self, read, table, ou_path):
        text = table("tide,x", np.cos(np.arange(3000) / 400), ou_path(3000))
        assert len(read(text, "x", dt=1)) == 3000

    @pytest.mark.parametrize("heading", ["X_Value", "Messpunkt"])
    def test_the_column_that_looks_like_the_missing_times_is_named(self, heading, read, table, x):
        text = table(f"y,{heading},x", -x, ROWS / 8, x)
        with pytest.raises(bl.InputError, match=f'give time="{heading}"'):
            read(text, "x")
        assert read(text, "x", time=heading).dt == 0.125

    def test_row_numbers_are_not_taken_for_the_time_in_silence(self, read, table, x):
        with pytest.warns(bl.LangevinWarning, match="may only number the rows"):
            assert read(table("", ROWS, x)).dt == 1
        assert read(table("", ROWS, x), time=0).dt == 1


class TestAUnitIsConvertedOrQuestioned:
    @pytest.mark.parametrize(
        ("heading", "seconds"),
        [
            *(
                (name, 60)
                for name in ("Time in minutes", "time min", '"Time, min"', "elapsedMinutes")
            ),
            *((name, 1e-3) for name in ("TimeMs", "TIMEMS", "t.ms", "millis", "ms_since_boot")),
            *((name, 3600) for name in ("hours", "time_in_h", "Run time hrs")),
            *((name, 86400) for name in ("day", "days since 2020", "day_of_study")),
        ],
    )
    def test_a_unit_anywhere_in_the_heading_is_converted(self, heading, seconds, read, table, x):
        text = table(f"{heading},x", 5 * ROWS, x)
        for time in (None, 0):
            assert read(text, "x", time=time, time_unit="s").dt == pytest.approx(5 * seconds)

    @pytest.mark.parametrize("heading", ["Zeit in Minuten", "time_ticks", "time 10ms", "frame"])
    def test_an_unknown_unit_is_questioned(self, heading, read, table, x):
        with pytest.warns(bl.LangevinWarning, match="no known unit"):
            read(table(f"{heading},x", ROWS, x), time=0, time_unit="s")

    def test_a_lowest_temperature_is_no_time_in_minutes(self, read, table, x):
        assert_array_equal(read(table("T_min,x", -x, x), "x", dt=1).x, x)

    @pytest.mark.parametrize(
        ("header", "separator"), [("t U", " "), ("", " "), ("t,U", ","), ("t;U;Unit", ";")]
    )
    @pytest.mark.parametrize("units", [("mV", "V"), ("g", "kg"), ("kΩ", "MΩ"), ("ppb", "ppm")])
    def test_units_that_change_are_refused(self, header, separator, units, read, table, x):
        text = table(header, 2 * ROWS, x, np.repeat(units, [100, 20]), separator=separator)
        with pytest.raises(bl.InputError, match=rf"line 10\d has '{units[1]}' beside it") as caught:
            read(text)
        column, unit = re.search(r'where=\{"(\w+)": "(\w+)"\}', str(caught.value)).groups()
        assert_array_equal(read(text, where={column: unit}).x, x[:100])

    def test_a_unit_may_be_spelled_in_two_ways_and_a_gap_needs_none(self, read, table, x):
        values, units = np.where(ROWS == 7, np.nan, x), np.where(ROWS % 2, "um", "µm")
        assert_array_equal(
            read(table("t,x,unit", ROWS, values, np.where(ROWS == 7, "m", units))).x, values
        )

    @pytest.mark.parametrize(
        "form",
        [
            "t,x ({})\n0,1.5",
            "t,x_{}\n0,1.5",
            "t,x/{}\n0,1.5",
            "t,x\ns,{}\n0,1.5",
            "t,x\n0,1.5 {}",
            "t x\n0 1.5 {}",
        ],
    )
    def test_files_in_unlike_units_are_not_pooled(self, form, tmp_path, x):
        paths = [tmp_path / name for name in "abc"]
        for path, unit in zip(paths, ("nm", "um", "µm"), strict=True):
            header, _, row = form.format(unit).rpartition("\n")
            rows = (row.replace("0", str(i)).replace("1.5", str(v)) for i, v in enumerate(x))
            path.write_text("\n".join([header, *rows, ""]), encoding="utf-8")
        with pytest.raises(bl.InputError, match="nm in a, um in b"):
            bl.read(paths)
        assert bl.read(paths[1:]).n_transitions == 238

    def test_columns_in_unlike_units_are_not_pooled(self, read, table, x):
        with pytest.raises(bl.InputError, match="differ in their units"):
            read(table("t,run1 (nm),run2 (mm)", ROWS, x, -x))
        with pytest.warns(bl.LangevinWarning, match="may differ in their units"):
            read(table("t,run1 (EUR),run2 (USD)", ROWS, x, -x))

    def test_quantities_are_not_pooled_in_silence(self, read, table, x):
        names = np.repeat(["temp", "rh"], 60)
        with pytest.warns(bl.LangevinWarning, match="variable=VALUE"):
            read(table("t,variable,value", ROWS % 60, names, x), trajectory="variable")
        with pytest.warns(bl.LangevinWarning, match="variable=temp"):
            read(table("variable,value", names, x), dt=1)


class TestFarValuesAreNamed:
    @pytest.mark.parametrize("marks", [[-127], [0], [6553.5], [-3.4e38], [-127, 85], [-999, -9999]])
    @pytest.mark.parametrize("way", [1, -1])
    def test_repeated_ones_are_named_with_their_lines(self, marks, way, read, table, x):
        values = 20 + x
        for i, mark in enumerate(marks):
            values[[10 + i, 50 + i]] = mark
        text = table("t,x", ROWS[::way], values)
        with pytest.warns(bl.LangevinWarning, match="far from all others") as caught:
            read(text)
        said = dict(
            re.search(r"lines (.*)\. If.*missing=(.*)\)", str(w.message)).groups() for w in caught
        )
        assert said.keys() == {f"{12 + i}, {52 + i}" for i in range(len(marks))}
        assert read(text, missing=list(said.values())).n_gaps == 2

    def test_lines_are_right_without_times_and_for_an_input(self, read, table, x):
        text = table("x,u", x, np.where(ROWS % 50 == 20, -127, -x))
        text[30:30] = ["# a remark", ""]
        with pytest.warns(bl.LangevinWarning, match="u has the value -127.* lines 22, 74"):
            read(text, inputs="u", dt=1)

    def test_one_is_found_among_few_levels(self, read):
        with pytest.warns(bl.LangevinWarning, match="-127, far from all others, at lines 8, 48"):
            read(list(np.where(ROWS % 40 == 7, -127, 20 + ROWS % 3)), dt=1)

    def test_a_spike_and_a_few_levels_are_data(self, read, x):
        assert len(read([*x[:50], 31.4159, *x[50:]], dt=1)) == 121
        assert len(read(list(np.where(ROWS % 40 == 7, 9, ROWS % 3)), dt=1)) == 120

    @pytest.mark.parametrize(
        "foot",
        [
            lambda x: ["", x.mean().round(2), x.std().round(2)],
            lambda x: [x.mean().round(2), x.std().round(2)],
            lambda x: [x.mean().round(5)],
            lambda x: [x.sum().round(2)],
            lambda x: ["", "", x.min(), x.max()],
        ],
    )
    @pytest.mark.parametrize("width", [1, 2])
    def test_summaries_without_a_label_give_a_warning(self, foot, width, read, x):
        values = np.round(20 + x, 4)
        cells = ["x", *values, *foot(values)]
        text = [f"{v}{',1' * (width - 1)}" if v != "" else "" for v in cells]
        text[0] = ",".join("xy"[:width])
        with pytest.warns(bl.LangevinWarning, match=r"lines=\(None, 12[12]\)"):
            read(text, "x", dt=1)
        assert_allclose(read(text, "x", dt=1, lines=(None, 121)).x, values)
        assert len(read(text, "x", dt=1, lines=(None, len(text)))) > 120

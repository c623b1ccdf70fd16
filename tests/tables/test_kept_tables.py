"""Tables as people keep them: with units, preambles, run numbers, summaries and formulas."""

import io
import re
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import nippas_torch as nt
from nippas_torch._cli.main import main
from nippas_torch._tables.tables import read_table

NAMES = ["angle", "speed"]
DATA = [[1.5, 25.5], [3.5, 58.25], [5.75, 33.0], [7.0, 47.5], [9.25, 21.5], [2.25, 40.25]]
BODY = "".join(f"{a},{b}\n" for a, b in DATA)
LINE = nt.Box({"a": (0, 1)})


def read(text, tmp_path, wanted=None):
    (tmp_path / "t.csv").write_text(text)
    table = read_table(tmp_path / "t.csv", wanted=wanted)
    names = wanted or table.data_columns()[0]
    return names, table.numbers(names).tolist()


@pytest.mark.parametrize("wanted", [None, NAMES])
@pytest.mark.parametrize(
    "top",
    [
        "angle,speed\ndeg,m/s\n",
        "angle,speed\nmm,mm\n",
        "angle,speed\n[furlongs],(a fortnight)\n",
        "angle,speed\n,km/h\n",
        "angle,speed\n1,W/(m^2 K)\n",
        "Wind tunnel\nangle,speed\n°,-\n",
        "angle,speed\nrad,m s-1\nSmp,Avg\n",
        "Tunnel export,\nRate,100\n,\nangle,speed\n",
        "Device,X1\nRate,100\nChannels,2\nOperator,unknown\nangle,speed\nrad,m/s\n",
    ],
)
def test_units_and_preambles_are_neither_names_nor_data(top, wanted, tmp_path):
    assert read(top + BODY, tmp_path, wanted) == (NAMES, DATA)


def test_two_rows_of_words_are_pointed_out(tmp_path):
    with pytest.warns(nt.DataWarning, match="taken for the names.*row 1"):
        assert read("first,second\nangle,speed\n" + BODY, tmp_path) == (NAMES, DATA)
    assert read("Oscillator\nm,g\n" + BODY, tmp_path) == (["m", "g"], DATA)


@pytest.mark.parametrize("rows", [1, 400])
@pytest.mark.parametrize(
    "foot", [",,\nMean,4.88,37.67\nStd dev,2.99,13.9\n", "TOTAL:,29.25,226\nmax,9.25,58.25\n"]
)
def test_summaries_at_the_foot_are_left_out(foot, rows, tmp_path):
    body = "".join(f"S{n},{line}\n" for n, line in enumerate((BODY * rows).split()))
    with pytest.warns(nt.DataWarning, match="sum up the other rows"):
        assert read(f"name,angle,speed\n{body}{foot}", tmp_path) == (NAMES, DATA * rows)


def test_a_summary_without_a_label_is_told_from_a_last_row(tmp_path):
    with pytest.warns(nt.DataWarning, match="from row 9 on"):
        assert read(f"angle,speed\n{BODY}\n4.875,37.667\n2.99,13.9\n", tmp_path)[1] == DATA
    assert read(f"angle,speed\n{BODY}\n4.9,30\n", tmp_path)[1] == [*DATA, [4.9, 30]]
    cases = "".join(f"{('min', 'max')[n % 2]},{line}\n" for n, line in enumerate(BODY.split()))
    assert read(f"load,angle,speed\n{cases}", tmp_path)[1] == DATA


@pytest.mark.parametrize("title", ["%eval_id", "run", "Run No.", "sim_index", "trial #"])
@pytest.mark.parametrize("form", ["{}", "{}.0", "{:.3e}"])
def test_run_numbers_are_no_data(title, form, tmp_path):
    lines = zip((1, 2, 3, 5, 6, 17), BODY.split(), strict=True)
    body = "".join(f"{form.format(number)},{line}\n" for number, line in lines)
    assert read(f"{title},angle,speed\n{body}", tmp_path) == (NAMES, DATA)


@pytest.mark.parametrize(
    ("text", "outputs", "failures"),
    [
        ("a,y,w\n0.1,,\n0.2,,\n", ["y", "w"], 2),
        ("a,y,w,notes\n0.1,,1.5,\n0.2,,2.5,\n", ["y", "w"], 2),
        ("a,plies,y\n" + "".join(f"0.{n},{n},{n / 7}\n" for n in range(1, 7)), ["plies", "y"], 0),
    ],
)
def test_a_first_table_keeps_all_its_outputs(text, outputs, failures, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    assert main(["tell", str(tmp_path / "s"), str(tmp_path / "t.csv"), "--input", "a=0:1"]) == 0
    study = nt.Study.open(tmp_path / "s")
    assert (study.output_names, len(study.failures)) == (outputs, failures)


@pytest.mark.parametrize(
    "first", [pd.DataFrame({"y": [None], "w": [1.5]}), {"y": "n/a", "w": 1.5}, {"y": None, "w": 1}]
)
def test_a_gap_in_the_first_row_drops_no_output(first):
    study = nt.Study(None, LINE)
    study.tell([0.1], first)
    study.tell([0.5], {"y": 2.0, "w": 2.5})
    assert (study.output_names, len(study.failures)) == (["y", "w"], 1)


def test_an_output_that_came_as_text_first_is_not_dropped_in_silence():
    study = nt.Study(None, LINE)
    study.tell([0.1], {"y": "diverged", "w": 1.5})
    with pytest.warns(nt.DataWarning, match=r"\['y'\] are left out"):
        study.tell([0.5], {"y": 2.0, "w": 2.5})


@pytest.mark.parametrize("titles", [[("in", "b"), ("in", "a")], [("b", "mm"), ("a", "kg")]])
def test_columns_with_two_levels_are_read_by_name(titles):
    study = nt.Study(None, nt.Box({"a": (0, 1), "b": (0, 1)}))
    results = [("stress", "low"), ("stress", "high"), ("sag", "low")]
    z, u = (
        pd.DataFrame([row], columns=pd.MultiIndex.from_tuples(columns))
        for row, columns in (([0.9, 0.1], titles), ([1.0, 2.0, 3.0], results))
    )
    study.tell(z, u)
    assert study.points.tolist() == [[0.1, 0.9]]
    assert study.output_names == ["stress low", "stress high", "sag low"]


def test_two_outputs_of_one_name_are_refused():
    frame = pd.DataFrame([[1.5, 10.5], [2.5, 20.5]], columns=["w", "w"])
    for z, result in ([[0.1], [0.2]], frame), ([0.1], frame.iloc[0]):
        with pytest.raises(nt.NippasError, match="named 'w'"):
            nt.Study(None, LINE).tell(z, result)


def workbook(path, rows, change=lambda sheet: None, edit=lambda xml: xml):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(buffer)
    with zipfile.ZipFile(buffer) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name)))
    return path


def calculated(result, *, by_a_spreadsheet):
    def edit(xml):
        xml = re.sub(rb'<c r="B3"><f>(.*?)</f>.*?</c>', result, xml)
        return xml.replace(b' fullCalcOnLoad="1"', b"") if by_a_spreadsheet else xml

    return edit


@pytest.mark.parametrize(
    ("result", "by_a_spreadsheet", "value"),
    [
        (rb'<c r="B3"><f>\1</f><v>0</v></c>', True, 0.0),
        (rb'<c r="B3" t="str"><f>\1</f><v></v></c>', True, np.nan),
        (rb'<c r="B3"><f>\1</f><v>0</v></c>', False, None),
        (rb'<c r="B3"><f>\1</f></c>', True, None),
    ],
)
def test_formulas_count_only_once_calculated(result, by_a_spreadsheet, value, tmp_path):
    rows = [["a", "y"], [0.1, 1.5], [0.2, "=A3-0.2"], [0.3, 2.5]]
    edit = calculated(result, by_a_spreadsheet=by_a_spreadsheet)
    table = read_table(workbook(tmp_path / "t.xlsx", rows, edit=edit))
    if value is None:
        with pytest.raises(nt.InputError, match="row 3, column 'y'.*never calculated"):
            table.numbers(["y"], allow_missing=True)
    else:
        np.testing.assert_equal(table.numbers(["y"], allow_missing=True)[1].item(), value)


def test_merged_cells_fill_their_area(tmp_path):
    def merge(*areas):
        return lambda sheet: [sheet.merge_cells(area) for area in areas]

    rows = [["a", "stress"], [None, "low", "high"], [0.1, 1.5, 7.5], [0.2, None, 8.25]]
    table = read_table(workbook(tmp_path / "t.xlsx", rows, merge("A1:A2", "B1:C1", "B3:B4")))
    assert table.numbers(["a", "low", "high"]).tolist() == [[0.1, 1.5, 7.5], [0.2, 1.5, 8.25]]
    path = workbook(tmp_path / "t.xlsx", rows[:1] + rows[2:3], merge("B1:C1"))
    with pytest.raises(nt.InputError, match="columns 2 and 3 are both named 'stress'"):
        nt.Empirical.from_csv(path)


def test_a_far_formatted_cell_costs_nothing(tmp_path):
    def decorate(sheet):
        sheet["XFD1048576"].number_format = "0.00"

    path = workbook(tmp_path / "t.xlsx", [NAMES, *DATA], decorate)
    tracemalloc.start()
    try:
        assert read_table(path).numbers(NAMES).tolist() == DATA
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("mark", [b"<sheetData", b"<workbookPr", b"<cellXfs"])
def test_a_damaged_workbook_is_named(mark, tmp_path):
    path = workbook(tmp_path / "t.xlsx", DATA, edit=lambda xml: xml[:-30] if mark in xml else xml)
    with pytest.raises(nt.InputError, match="damaged"):
        read_table(path)

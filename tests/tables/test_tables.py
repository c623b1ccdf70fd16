"""Tables in the forms that people save give the clean file's numbers, or a clear refusal."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import nippas_torch as nt
from nippas_torch._tables.tables import format_table, read_table

NAMES = ["Länge", "k"]
CLEAN = "Länge,k\n1.5,2\n-0.25,3e-9\n4,0.125\n"
SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16-be": b"\xfe\xff" + CLEAN.encode("utf-16-be"),
    "mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "blank rows": CLEAN.replace("\n", "\r\n,\r\n\r\n").encode(),
    "title": f"Run 7, March\n\n{CLEAN}".encode(),
    "declared": f"sep=;\n{CLEAN.replace(',', ';')}".encode(),
    "savetxt": ("# " + CLEAN.replace(",", " ")).encode(),
    "savetxt with commas": ("# a run\n# " + CLEAN.replace(",", " ", 1)).encode(),
    "commented header": ("#" + CLEAN).encode(),
    "numbered rows": "# Länge k\n1 1.5 2\n2 -0.25 3e-9\n3 4 0.125\n".encode(),
    "R": '"Länge" "k"\n"1" 1.5 2\n"2" -0.25 3e-9\n"3" 4 0.125\n'.encode(),
    "Fortran": CLEAN.replace("1.5", "1.5D+00").replace("3e-9", "0.3-008").encode(),
    "order and case": "K , note, LÄNGE\n2,x,1.5\n3e-9,,−0.25\n0.125,y,4\n".encode(),
}


@pytest.mark.parametrize("encoding", ["cp1252", "mac_roman", "cp850", "utf-16-le", "utf-16-be"])
def test_a_code_page_is_named_and_never_guessed(encoding, tmp_path):
    (tmp_path / "t.csv").write_bytes(CLEAN.encode(encoding))
    with pytest.raises(nt.InputError, match="t.csv, row 1: .* `encoding`"):
        read_table(tmp_path / "t.csv", wanted=NAMES)
    table = read_table(tmp_path / "t.csv", encoding=encoding, wanted=NAMES)
    assert table.numbers(NAMES)[:, 0].tolist() == [1.5, -0.25, 4]


@pytest.mark.parametrize("form", SAME)
def test_variants_read_the_same(form, tmp_path):
    (tmp_path / "t.csv").write_bytes(SAME[form])
    assert read_table(tmp_path / "t.csv", wanted=NAMES).numbers(NAMES).tolist() == [
        [1.5, 2],
        [-0.25, 3e-9],
        [4, 0.125],
    ]


@pytest.mark.parametrize(
    "form", ["utf-16", "decimal commas", "tabs", "blank rows", "title", "savetxt", "R"]
)
def test_the_header_is_found_without_known_names(form, tmp_path):
    (tmp_path / "t.csv").write_bytes(SAME[form])
    space = nt.Empirical.from_csv(tmp_path / "t.csv")
    assert space.names == NAMES
    assert space.sample(50).unique(dim=0).tolist() == [[-0.25, 3e-9], [1.5, 2], [4, 0.125]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a;b\n1,234;2\n5;6\n7;9\n", "row 2, column 'a'.*thousands"),
        (b"a;b\n1,5;2.5\n5;6\n7;9\n", "row 2, column 'b'"),
        (b"a,b\n1,2\n3,\n7,9\n", "row 3, column 'b'"),
        (b"a,b\n1,2\n3,4,5\n7,9\n", "row 3: 3 cells"),
        (b"a,b\n1,2\n3,1_0\n7,9\n", "row 3, column 'b'"),
        (b"a,b\n1,2\n#DIV/0!,4\n7,9\n5,5\n", "row 3, column 'a'"),
        (b"a,b\nx,y\n", "no header"),
        (b"a,b\n1,oops\n3,4\n7,9\n5,5\n", "row 2, column 'b'"),
        (b"1,2\n3,4\n7,9\n", "no header"),
        (b"a,a\n1,2\n3,4\n7,9\n", "both named 'a'"),
        ("ä,b\n1,2\n3,4\n7,9\n".encode("cp1252"), "row 1.*`encoding`"),
    ],
)
def test_doubtful_tables_are_refused_with_the_place(content, message, tmp_path):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(nt.InputError, match=message):
        nt.Empirical.from_csv(tmp_path / "t.csv")


@given(
    st.lists(
        st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=4
    )
)
def test_written_tables_read_back_exactly(tmp_path_factory, rows):
    path, names = tmp_path_factory.mktemp("table") / "t.csv", ["=1+1", "a;b"]
    path.write_text(format_table(names, torch.tensor(rows, dtype=torch.float64)))
    assert path.read_text().startswith('"\'=1+1"')
    assert read_table(path, wanted=names).numbers(names).tolist() == [list(row) for row in rows]


def test_workbooks_and_columns_of_text(tmp_path):
    table = pd.DataFrame({"run": [1, 2, 3], "Länge": [1.5, -0.25, 4], "Remarks": ["ok", None, "x"]})
    table.to_excel(tmp_path / "t.xlsx", startrow=2)
    with pytest.warns(nt.DataWarning, match="'run', 'Remarks'"):
        space = nt.Empirical.from_csv(tmp_path / "t.xlsx")
    assert (space.names, space.sample(50).unique().tolist()) == (["Länge"], [-0.25, 1.5, 4])


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"sep": " "}])
def test_a_long_table_is_read_and_checked_to_its_end(options, tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 2)), columns=NAMES)
    table.assign(note="a b").to_csv(tmp_path / "t.csv", index=False, **options)
    np.testing.assert_array_equal(read_table(tmp_path / "t.csv").numbers(NAMES), table)
    with (tmp_path / "t.csv").open("a") as file:
        file.write(options.get("sep", ",").join(["1", "oops", "x"]))
    with pytest.raises(nt.InputError, match="row 3002, column 'k'"):
        read_table(tmp_path / "t.csv").numbers(NAMES)


@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_spreadsheets_error_in_the_first_cell_is_no_header(delimiter, tmp_path):
    (tmp_path / "t.csv").write_text("#DIV/0!,1\n2,2\n3,5\n4,1\n5,3\n".replace(",", delimiter))
    with pytest.raises(nt.InputError, match="no header row"):
        nt.Empirical.from_csv(tmp_path / "t.csv")


def test_a_word_in_place_of_the_first_number_is_not_taken_for_the_name(tmp_path):
    (tmp_path / "t.csv").write_text("sag\nbroken\n3.1\n3.2\n")
    with pytest.raises(nt.InputError, match="row 2: .*broken"):
        read_table(tmp_path / "t.csv")
    (tmp_path / "t.csv").write_text("Tests of March\nsag\n3.1\n3.2\n")
    assert read_table(tmp_path / "t.csv").header == ["sag"]

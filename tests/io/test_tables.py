import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import xrom
from xrom._readers.table import open_table
from xrom._writers.cells import inert

NAMES = ["nu", "peak"]
VALUES = [[0.25, 1.5], [0.001, 2.0]]


def read(folder, text, encoding="utf-8", names=NAMES, **options):
    (folder / "t.csv").write_bytes(text.encode(encoding))
    table = open_table(folder / "t.csv", names, options.get("named"), options.get("decimal"))
    (block,) = table.blocks(100)
    return table, block


@pytest.mark.parametrize(
    "text",
    [
        "nu,peak\n0.25,1.5\n0.001,2\n",
        "nu;peak\r\n0,25;1,5\r\n1,0E-3;2\r\n",
        "nu\tpeak\r0,25\t1,5\r0,001\t2",
        "  nu    peak\n 0.25  1.5\n 1d-3\t2\n",
        ' PEAK , "Nu" \n 1.5 , "0.25" \n2,.001\n',
        'nu,peak\n"0,25","1,5"\n"0,001",2\n',
        "0.25,1.5\n0.001,2\n",
        "0,25;1,5\n0,001;2\n",
        "0,25 1,5\n0,001 2\n",
        "Runs of 3 May\n0.25,1.5\n0.001,2\n",
        "Sweep of nu and peak\n\nnu,peak\n0.25,1.5\n,\n\n0.001,2\n",
        "Sweep of nu, 2026;;\n# nu, peak in SI units\nnu;peak;\n0,25;1,5;\n;;\n0,001;2;\n",
        "sep=;\nnu;peak\n0.25;1.5\n0.001;2\n",
        "# peak nu\n1.5 0.25\n# 9 9\n2 0.001\n",
        "# peak,nu\n1.5,0.25\n#9,9\n2,0.001\n",
        "#,peak,nu\n#1,1.5,0.25\n#2,2,0.001\n",
        ",nu,peak,note\n0,0.25,1.5\n1,0.001,2,x\n",
        "nu,peak\n0.25,1.5\nnu,peak\n0.001,2\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_forms_that_people_save(tmp_path, text, encoding):
    _, block = read(tmp_path, text, encoding)
    assert block.values.tolist() == VALUES and not block.faults


@given(
    values=st.lists(st.tuples(*[st.floats(-0.99, 0.99)] * 2), min_size=1, max_size=5),
    style=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " .", " ,"]),
    header=st.booleans(),
)
def test_numbers_survive_any_style(tmp_path_factory, values, style, header):
    rows = [NAMES] * header + [[repr(value).replace(".", style[1]) for value in row] for row in values]
    _, block = read(tmp_path_factory.mktemp("table"), "\n".join(map(style[0].join, rows)))
    assert block.values.tolist() == [list(row) for row in values]


def test_one_column(tmp_path):
    for text in ("nu\n0.5\n0.25\n", "nu\n0,5\n0,25\n", "0,5\n0,25\n"):
        assert read(tmp_path, text, names=["nu"])[1].values.tolist() == [[0.5], [0.25]]


def test_code_pages(tmp_path):
    with pytest.warns(xrom.XromWarning, match="cp1252"):
        assert read(tmp_path, "run,nu,peak\nMüller,1,2\n", "cp1252")[1].cells == [["Müller", "1", "2"]]
    assert read(tmp_path, "run,nu,peak\nЖизнь,1,2\n", "cp1251", named="cp1251")[1].cells[0][0] == "Жизнь"


def test_bad_rows_are_kept_and_located(tmp_path):
    _, block = read(tmp_path, "nu,peak\n#DIV/0!,1\n1,\n1\n0,5,1,5\n1_0,1\n1,2\n")
    assert block.faults == {
        0: "line 2, column 1 (nu): '#DIV/0!' is not a number",
        1: "line 3, column 2 (peak): the value is missing",
        2: "line 4 has 1 values but the table has 2 columns",
        3: "line 5 has 4 values but the table has 2 columns",
        4: "line 6, column 1 (nu): '1_0' is not a number",
    }
    assert block.values[5].tolist() == [1, 2] and {len(cells) for cells in block.cells} == {2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("nu,peak\n", "no rows"),
        ("nu,peek\n1,2\n", "line 1: there is no column for peak"),
        ("a,b\n1,2\n", "line 1: there is no column for nu, peak"),
        ("nu,peak,NU\n1,2,3\n", "columns 1 and 3 are both called nu"),
        ("1,2,3\n", "3 column.*2 parameters"),
        ("nu;peak\n1;1,250\n", "line 2, column 2: 1,250 is ambiguous"),
        ("nu;peak\n0,5;1.250\n", "line 2, column 2: 1.250 is ambiguous"),
        ('nu,peak,run\n1,2,"a\n3,4,b\n', "line 2: a quotation mark"),
        ("PK\x03\x04", "workbook"),
        pytest.param("1," * 70000, "line 1: it is over the limit", id="long line"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, text, message):
    with pytest.raises(xrom.XromError, match=message):
        read(tmp_path, text)


def test_the_decimal_mark_can_be_named(tmp_path):
    assert read(tmp_path, "nu;peak\n1;1,250\n", decimal=",")[1].values.tolist() == [[1, 1.25]]
    assert read(tmp_path, "nu;peak\n1;1,250\n", decimal=".")[1].values.tolist() == [[1, 1250]]


def test_npy(tmp_path):
    path = tmp_path / "t.npy"
    for array in (np.array(VALUES), np.rec.fromarrays(np.array(VALUES).T[::-1], names="Peak,nu")):
        np.save(path, array)
        assert next(open_table(path, NAMES).blocks(9)).values.tolist() == VALUES
    for array, message in ((np.ones((2, 3)), "shape"), (np.array([{}]), "plain array")):
        np.save(path, array)
        with pytest.raises(xrom.XromError, match=message):
            open_table(path, NAMES)


def test_formulas_become_text():
    assert [inert(cell) for cell in ("=1+1", "+A1", "-2+3", "@x", "-1.5e3", "a=b")] == [
        "'=1+1",
        "'+A1",
        "'-2+3",
        "'@x",
        "-1.5e3",
        "a=b",
    ]


def values_of(path, names=("nu", "speed")):
    (block,) = open_table(path, names).blocks(100)
    return block.values.tolist(), block.faults


@pytest.mark.parametrize("header", ["speed (m/s),nu [m2/s]", "Speed[m/s];NU [m^2/s]", "speed [m/s]  nu [m2/s]"])
@pytest.mark.filterwarnings("ignore:.*are not converted")
def test_headers_with_units(tmp_path, header):
    delimiter = next(mark for mark in ",; " if mark in header)
    (tmp_path / "t.csv").write_text(f"{header}\n2{delimiter}0.5\n")
    assert values_of(tmp_path / "t.csv") == ([[0.5, 2]], {})


@pytest.mark.filterwarnings("ignore:.*are not converted")
def test_units_in_a_row_of_their_own(tmp_path):
    (tmp_path / "t.csv").write_text("nu,speed\n[m2/s],(m/s)\n0.5,2\n")
    assert values_of(tmp_path / "t.csv") == ([[0.5, 2]], {})


def test_a_plain_name_beats_one_with_a_remark(tmp_path):
    (tmp_path / "t.csv").write_text("nu (old),nu,speed\n9,0.5,2\n")
    assert values_of(tmp_path / "t.csv") == ([[0.5, 2]], {})


@pytest.mark.filterwarnings("ignore:.*are not converted")
def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on nu"])
    sheet = book.create_sheet("Runs")
    for row in (
        ["Study 7"],
        [],
        ["run", "speed [m/s]", "nu"],
        ["a\nb", 1.234, 1e-6],
        ["c", "2.5", 0.1 + 0.2],
        ["d", "=1+1", 1],
    ):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    values, faults = values_of(tmp_path / "t.xlsx")
    assert values[0] == [1e-6, 1.234] and values[1] == pytest.approx([0.3, 2.5], rel=1e-15)
    assert faults == {2: "line 6, column 2 (speed): the value is missing"}
    book.copy_worksheet(sheet)
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(xrom.XromWarning, match="only the sheet 'Runs' is read"):
        values_of(tmp_path / "t.xlsx")
    (tmp_path / "t.xlsx").write_bytes((tmp_path / "t.xlsx").read_bytes()[:900])
    with pytest.raises(xrom.XromError, match="or is damaged"):
        values_of(tmp_path / "t.xlsx")


@pytest.mark.parametrize("name", ["r.xlsx", "r.NPY"])
def test_results_are_never_text_under_another_formats_name(rom, tmp_path, name):
    with pytest.raises(xrom.XromError, match="results are CSV"):
        xrom.sweep(rom, [0.5] * 4, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "units"),
    [
        ("run,nu,peak\n,m2/s,m/s\n1,0.25,1.5\n2,0.001,2\n", "nu in m2/s, peak in m/s"),
        ("nu;peak\nPa·s;\n0,25;1,5\n0,001;2\n", "nu in Pa·s"),
        ("nu,peak\n\n-,[mm/s]\n0.25,1.5\n0.001,2\n", r"peak in \[mm/s\]"),
        ("id,nu,peak\nunits,m²/s,\N{EN DASH}\na,0.25,1.5\nb,0.001,2\n", "nu in m²/s"),
        ("nu,peak\nkg m^-1 s^-1\n0.25,1.5\n0.001,2\n", r"nu in kg m\^-1 s\^-1"),
        ("nu,peak\nµm,1\n0.25,1.5\n0.001,2\n", "nu in µm"),
        ("nu [mm2/s],peak (-)\n0.25,1.5\n0.001,2\n", r"nu in \[mm2/s\]"),
        ("nu (cP) peak (rpm)\n0.25 1.5\n0.001 2\n", r"nu in \(cP\), peak in \(rpm\)"),
    ],
)
def test_units_are_no_sample_and_are_said_once_not_to_be_converted(tmp_path, text, units):
    with pytest.warns(xrom.XromWarning, match=f"gives {units}. A case has no units.*not converted") as caught:
        _, block = read(tmp_path, text)
    assert block.values.tolist() == VALUES and not block.faults and len(caught) == 1


@pytest.mark.parametrize("row", ["-,-", "[-],[1]", "---,---", "-,"])
def test_a_row_that_says_there_are_no_units_needs_no_warning(tmp_path, row):
    assert read(tmp_path, f"nu,peak\n{row}\n0.25,1.5\n0.001,2\n")[1].values.tolist() == VALUES


@pytest.mark.parametrize("row", ["a,-,-", "7,,", "a,n/a,n/a", "a,tbd,m", "a,nan,nan", "a,0.5,m"])
def test_a_first_sample_with_bad_values_is_not_taken_for_units(tmp_path, row):
    _, block = read(tmp_path, f"run,nu,peak\n{row}\nb,0.25,1.5\n")
    assert list(block.faults) == [0] and len(block.cells) == 2


@pytest.mark.parametrize(
    "text",
    [
        "run,nu,peak\n1,0.25,1.5\n2,0.001,2\nTotal,0.251,3.5\n",
        "run,nu,peak\n1,0.25,1.5\nSubtotal:,0.25,1.5\n2,0.001,2\n\nGrand Total,,3.5\n",
        "run;nu;peak\n1;0,25;1,5\n2;0,001;2\nSumme;0,251;3,5\nMittelwert;0,1255;1,75\n",
        "run,nu,peak\n1,0.25,1.5\n2,0.001,2\n,0.251,3.5\n",
        "nu,peak\n0.25,1.5\n0.001,2\nTOTAL,3.5\n",
        "nu,peak\n0.25,1.5\n0.001,2\nTotal\n",
        "nu,peak,note\n0.25,1.5,\n0.001,2,\n0.251,3.5,total\n",
    ],
)
def test_totals_are_no_sample(tmp_path, text):
    with pytest.warns(xrom.XromWarning, match="totals or averages is no sample") as caught:
        _, block = read(tmp_path, text)
    assert block.values.tolist() == VALUES and not block.faults and len(caught) == 1


@pytest.mark.parametrize("last", ["mean,0.2,1.6", ",0.2,1.6", "total flow test,0.251,3.5", "3,0.251,3.5"])
def test_a_sample_that_only_resembles_a_total_is_kept(tmp_path, last):
    assert len(read(tmp_path, f"run,nu,peak\n1,0.25,1.5\n2,0.001,2\n{last}\n")[1].values) == 3

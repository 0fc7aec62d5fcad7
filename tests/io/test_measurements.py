"""Tables of measurements, as people save them."""

import numpy as np
import openpyxl
import pytest

import xrom
from xrom._api.model import unwrap_answerer
from xrom._studies.calibration.measurements import read_measurements

CLEAN = "speed,p,flux,p_sigma\n0.5,2.5,,0.25\n1.25,6.5,0.75,\n0.5,,0.375,\n"
EXPECTED = [(0.5, "p", 2.5, 0.25), (1.25, "p", 6.5, 0.1), (1.25, "flux", 0.75, 0.0075), (0.5, "flux", 0.375, 0.00375)]


@pytest.fixture
def read(pipe, tmp_path):
    """Takes a table, and gives each cell's (speed, output, value, sigma)."""

    def cells(table, sigma=(("p", 0.1), ("flux", "1%"))):
        if isinstance(table, str | bytes):
            (tmp_path / "runs.csv").write_bytes(table if isinstance(table, bytes) else table.encode())
            table = tmp_path / "runs.csv"
        found = read_measurements(unwrap_answerer(pipe).reduced.case, table, dict(sigma), None, None)
        names = np.array(pipe.problem.output_names)[found.outputs]
        return list(zip(found.settings["speed"][found.points], names, found.values, found.sigmas, strict=True))

    return cells


@pytest.mark.parametrize(
    "table",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " , ").upper(),
        CLEAN.replace("p_sigma", "P sigma"),
        f"Rig 2, March\n# after cleaning\n\n{CLEAN},,,\n",
        "run,note,speed,p,flux,p_sigma\n1,cold,0.5,2.5,,0.25\n2,,1.25,6.5,0.75\n3,warm,0.5,,0.375\n",
        {"speed": [0.5, 1.25, 0.5], "p": [2.5, 6.5, None], "flux": [None, 0.75, 0.375], "p_sigma": [0.25, None, None]},
    ],
)
def test_each_way_of_saving_reads_like_the_clean_one(read, table):
    assert read(table) == EXPECTED


def test_a_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    header, *rows = (line.split(",") for line in CLEAN.splitlines())
    for row in [header, *([float(cell) if cell else None for cell in row] for row in rows)]:
        book.active.append(row)
    book.save(tmp_path / "runs.xlsx")
    assert read(tmp_path / "runs.xlsx") == EXPECTED


def test_units_and_a_misspelt_column_get_a_warning(read):
    with pytest.warns(xrom.XromWarning, match="units"):
        assert read(CLEAN.replace("speed,p,", "speed [m/s],p (Pa),")) == EXPECTED
    with pytest.warns(xrom.XromWarning, match="flx.*not used"):
        assert read(CLEAN.replace("flux", "flx"), {"p": 0.1}) == EXPECTED[:2]


@pytest.mark.parametrize(
    ("table", "sigma", "message"),
    [
        ("speed,p\n1,4\n", {}, "line 2: p has no uncertainty"),
        ("speed,p,p_sigma\n1,4,0\n", {}, "line 2: p has an uncertainty of 0"),
        ("speed,p\n1,4\n", {"p": -1}, "sigma of p"),
        ("speed,p\n1,4\n", {"p": "x%"}, "percentage"),
        ("speed,p\n1,4\n", {"pp": 1}, "Unknown output"),
        ("speed,p\n1,4\n,5\n", {"p": 1}, "line 3: speed is blank"),
        ("speed,p\n1,4\n9,5\n", {"p": 1}, "line 3: speed = 9 is outside"),
        ("speed,p\n1,4\n1,high\n", {"p": 1}, "line 3.*high"),
        ("speed,p\n1,inf\n", {"p": 1}, "line 2.*not a number"),
        ("speed,p\n1,\n", {}, "no measurement"),
        pytest.param("speed,p\n" + "1,4\n" * 1001, {"p": 1}, "over 1,000 rows", id="long"),
        ({"speed": [1, 1], "p": [1, 2, 3]}, {"p": 1}, "one length"),
        ([[1, 4]], {"p": 1}, "a file, or columns by name"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(read, table, sigma, message):
    with pytest.raises(xrom.XromError, match=message):
        read(table, sigma)

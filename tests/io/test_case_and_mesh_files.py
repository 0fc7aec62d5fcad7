import meshio
import numpy as np
import pytest

import xrom
from xrom._mesh.mesh import side_nodes

from ..helpers import DATA

CASE = """# Kanal für Tests
[mesh]
file = "m.msh"
[viscosity]
fluid = 0.1
[boundary]
inlet = { velocity = ["4*y - 4*y^2", 0] }
walls = "no-slip"
outlet = "outflow"
[outputs]
p = { pressure = [0, 0.5] }
"""
NAMES = {"inlet": [1, 1], "outlet": [2, 1], "walls": [3, 1], "fluid": [7, 2]}
EXACT = {"p": pytest.approx(1.6)}


def write(folder, kind="quad", case=CASE, names=NAMES, binary=False, change=None):
    """A channel in Gmsh's version 2.2, with z = 3, an unused node, and every other cell clockwise."""
    mesh = xrom.rectangle((0, 2), (0, 1), (3, 3), "quad" if "quad" in kind else "triangle")
    width = {"quad": 4, "quad8": 8, "quad9": 9, "triangle": 3, "triangle6": 6}[kind]
    cells = mesh.cells[:, :width].copy()
    cells[::2] = cells[::2][:, ([0, 3, 2, 1, 7, 6, 5, 4, 8] if "quad" in kind else [0, 2, 1, 5, 4, 3])[:width]]
    blocks = [
        ("line", side_nodes(mesh, mesh.boundaries[side])[:, :2], tag)
        for side, tag in (("left", 1), ("right", 2), ("top", 3), ("bottom", 3))
    ]
    blocks.append((kind, cells, 7))
    points = np.pad(np.vstack([mesh.nodes, [9, 9]]), ((0, 0), (0, 1)), constant_values=3)
    if change:
        change(points, blocks)
    tags = [np.full(len(data), tag) for _, data, tag in blocks]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    meshio.gmsh.write(
        folder / "m.msh", meshio.Mesh(points, [b[:2] for b in blocks], cell_data=data, field_data=names), "2.2", binary
    )
    (folder / "case.toml").write_text(case, "utf-8")
    return folder / "case.toml"


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("kind", ["quad", "quad8", "quad9", "triangle", "triangle6"])
def test_every_kind_of_cell(tmp_path, kind, binary):
    problem = xrom.load_case(write(tmp_path, kind, binary=binary))
    assert problem.solve().outputs() == EXACT
    assert problem.nodes.max() == 2


def test_numbered_groups(tmp_path):
    case = CASE
    for name, (number, _) in NAMES.items():
        case = case.replace(name, str(number))
    assert xrom.load_case(write(tmp_path, case=case, names={})).solve().outputs() == EXACT


def test_a_cell_in_two_groups_counts_once(tmp_path):
    path = write(tmp_path, change=lambda _, blocks: blocks.append(("quad", blocks[-1][1][:4], 8)))
    assert xrom.load_case(path).solve().outputs() == EXACT
    path.write_text(CASE.replace("fluid = 0.1", "fluid = 0.1\n8 = 0.2"), "utf-8")
    with pytest.raises(xrom.XromError, match="'fluid' and '8' overlap"):
        xrom.load_case(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_as_saved_on_windows(tmp_path, encoding):
    path = write(tmp_path)
    for file in (path, tmp_path / "m.msh"):
        file.write_text(
            file.read_text("utf-8").replace("walls", '"Wände"' if file == path else "Wände"), encoding, newline="\r\n"
        )
    assert xrom.load_case(path).solve().outputs() == EXACT


def move(node, to):
    return lambda points, _: points.__setitem__((node, slice(len(to))), to)


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("triangle", move(5, [1.5, 0.4]), r"inverted cell.*cell \d+"),
        ("quad", move(5, [1.25, 0.62]), r"inverted.*cell \d+"),
        ("quad9", move(22, [-1, -1]), r"inverted.*cell \d+"),
        ("quad", move(5, [0.6, 0.3, 4]), "curved or tilted surface"),
        ("quad", lambda _, blocks: blocks.append(("tetra", np.array([[0, 1, 4, 5]]), 9)), "flat cell"),
        ("quad", lambda _, blocks: blocks.append(("triangle", np.array([[0, 1, 4]]), 7)), "overlaps its neighbours"),
        ("quad", lambda _, blocks: blocks.pop(), "Physical Surface"),
        ("quad", lambda _, blocks: blocks.pop(2), r"boundary near \(.*, 1\) is in no group"),
    ],
)
def test_bad_meshes(tmp_path, kind, change, message):
    with pytest.raises(xrom.XromError, match=message):
        xrom.load_case(write(tmp_path, kind, change=change))


@pytest.mark.parametrize("name", ["cylinder_tri3_v22.msh", "cylinder_tri6_v41.msh"])
@pytest.mark.parametrize("kept", [0, 0.3, 0.999])
def test_a_mesh_cut_short(tmp_path, name, kept):
    data = (DATA / name).read_bytes()
    (tmp_path / name).write_bytes(data[: int(kept * len(data))])
    with pytest.raises(xrom.XromError, match="cut short"):
        xrom.read_mesh(tmp_path / name)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[viscosity]", "[viscocity]", "Unknown section 'viscocity'. Did you mean 'viscosity'"),
        ("file =", "path =", r"\[mesh\]: Unknown key 'path'.*file, cavity, rectangle"),
        ("m.msh", "n.msh", "n.msh does not exist"),
        ("fluid = 0.1", "", "region 'fluid' has no viscosity"),
        ("fluid = 0.1", "fluid = 0,1", "TOML.*line 5"),
        ('file = "m.msh"', "cavity = { n = 7 }", "even"),
        ('file = "m.msh"', "rectangle = { cells = [9999, 9999] }", "limit"),
        ("[mesh]", "#" * 2**20 + "\n[mesh]", "over the limit"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_case_files(tmp_path, old, new, message):
    with pytest.raises(xrom.XromError, match=f"case.toml: .*{message}"):
        xrom.load_case(write(tmp_path, case=CASE.replace(old, new)))


def test_the_cavity_as_a_case_file(tmp_path, cavity):
    (tmp_path / "c.toml").write_text("[mesh]\ncavity = { n = 16, blocks = 2 }\n")
    mu = [0.3, 0.7, 0.5, 0.4]
    assert xrom.load_case(tmp_path / "c.toml").solve(mu).outputs() == cavity.solve(mu).outputs()

"""What VTK and Gmsh make of a mesh file: its volume, its cells, and the area of each boundary."""

from typing import NamedTuple

import numpy as np
import pytest

from xrom._fem.space import Space
from xrom._mesh.mesh import side_nodes

from ..helpers import missing_tool
from . import made


class Sizes(NamedTuple):
    volume: float
    cells: int
    areas: dict


def of_xrom(mesh):
    """The sides are taken as flat."""
    areas = {}
    for name, sides in mesh.boundaries.items():
        nodes = side_nodes(mesh, sides)
        corners = mesh.nodes[nodes[:, : nodes.shape[1] // 2 + (nodes.shape[1] == 3)]]
        if corners.shape[1] == 2:
            areas[name] = np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1).sum()
        else:
            vectors = np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1])
            areas[name] = np.linalg.norm(vectors, axis=1).sum() / 2
    return Sizes(float(Space(mesh).volume.sum()), len(mesh.cells), areas)


def load_vtk():
    try:
        import vtk
    except ImportError as error:
        missing_tool(f"vtk does not load: {error}")
    vtk.vtkObject.GlobalWarningDisplayOff()
    return vtk


def _leaves(data, name=""):
    if data is None:
        return
    if data.IsA("vtkMultiBlockDataSet"):
        for number in range(data.GetNumberOfBlocks()):
            own = data.GetMetaData(number).Get(data.NAME()) or str(number)
            yield from _leaves(data.GetBlock(number), f"{name}/{own}")
    elif data.GetNumberOfCells():
        yield name, data


def _measured(data):
    """The sizes of the cells in each dimension."""
    from vtk.util.numpy_support import vtk_to_numpy

    sizes = load_vtk().vtkCellSizeFilter()
    sizes.SetInputData(data)
    sizes.Update()
    arrays = sizes.GetOutput().GetCellData()
    return {d: abs(vtk_to_numpy(arrays.GetArray(name))) for d, name in enumerate(("Length", "Area", "Volume"), 1)}


def _of_blocks(data, name_of=lambda path: path.rpartition("/")[2]):
    parts = [(name_of(name), _measured(leaf)) for name, leaf in _leaves(data)]
    top = max(d for _, sizes in parts for d in sizes if sizes[d].any())
    areas = {}
    for name, sizes in parts:
        if sizes[top - 1].any():
            areas[name] = areas.get(name, 0) + sizes[top - 1].sum()
    cells = np.concatenate([sizes[top] for _, sizes in parts])
    return Sizes(cells.sum(), np.count_nonzero(cells), areas)


def _updated(reader, path, prepare=lambda: None):
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    prepare()
    reader.Update()
    return reader.GetOutput()


def of_vtk_foam(case):
    (case / "case.foam").touch()
    reader = load_vtk().vtkOpenFOAMReader()
    return _of_blocks(_updated(reader, case / "case.foam", reader.EnableAllPatchArrays))


def _area(cell):
    corners = np.array([cell.GetPoints().GetPoint(i) for i in range(cell.GetNumberOfPoints())])
    if len(corners) == 2:
        return np.linalg.norm(corners[1] - corners[0])
    return np.linalg.norm(np.cross(corners, np.roll(corners, -1, axis=0)).sum(axis=0)) / 2


def of_vtk_fluent(path):
    """VTK gives a zone's faces only when no zone of cells is asked for."""

    def zones(of_cells):
        reader = load_vtk().vtkFLUENTReader()

        def choose():
            selection = reader.GetZoneSectionSelection()
            for name in [selection.GetArrayName(i) for i in range(selection.GetNumberOfArrays())]:
                selection.SetArraySetting(name, name.endswith(":fluid") == of_cells and "interior" not in name)

        return _updated(reader, path, choose)

    areas = {
        name[1:].partition(":")[0]: sum(_area(faces.GetCell(i)) for i in range(faces.GetNumberOfCells()))
        for name, faces in _leaves(zones(of_cells=False))
    }
    return _of_blocks(zones(of_cells=True))._replace(areas=areas)


def of_vtk_exodus(path):
    reader = load_vtk().vtkExodusIIReader()

    def with_side_sets():
        for number in range(reader.GetNumberOfSideSetArrays()):
            reader.SetSideSetArrayStatus(reader.GetSideSetArrayName(number), 1)

    blocks = _updated(reader, path, with_side_sets)
    return _of_blocks(
        blocks, lambda name: name.rpartition("/")[2].removeprefix("Unnamed set ID: ").removeprefix("Unnamed block ID: ")
    )


def of_vtk_cgns(path):
    reader = load_vtk().vtkCGNSReader()
    reader.SetLoadBndPatch(True)
    return _of_blocks(_updated(reader, path, lambda: (reader.EnableAllBases(), reader.EnableAllFamilies())))


def of_vtk_grid(path):
    return _of_blocks(_updated(load_vtk().vtkXMLUnstructuredGridReader(), path))


def of_gmsh(path):
    """A boundary is a physical group, or an entity if there are none."""
    with made.session() as gmsh:
        gmsh.open(str(path))
        model = gmsh.model
        top = max(d for d in (2, 3) if len(model.mesh.getElements(d)[0]))

        def sizes(dimension, entities):
            tags = [tags for entity in entities for tags in model.mesh.getElements(dimension, entity)[1]]
            return abs(model.mesh.getElementQualities(np.concatenate(tags), "volume")) if tags else np.zeros(0)

        groups = {
            model.getPhysicalName(*group) or str(group[1]): model.getEntitiesForPhysicalGroup(*group)
            for group in model.getPhysicalGroups(top - 1)
        } or {str(entity): [entity] for _, entity in model.getEntities(top - 1)}
        cells = sizes(top, [-1])
        return Sizes(cells.sum(), len(cells), {name: sizes(top - 1, own).sum() for name, own in groups.items()})


def assert_agrees(mesh, theirs, *, is_split=False, rel=1e-6):
    """`is_split` says that xrom cuts the file's cells, so that it has more."""
    ours = of_xrom(mesh)
    assert ours.volume == pytest.approx(theirs.volume, rel=rel), (ours, theirs)
    assert ours.cells > theirs.cells if is_split else ours.cells == theirs.cells, (ours, theirs)
    assert ours.areas == pytest.approx(theirs.areas, rel=rel), (ours, theirs)

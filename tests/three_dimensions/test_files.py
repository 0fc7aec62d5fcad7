"""What is written of a 3-D flow."""

import numpy as np
import pytest
from matplotlib.image import imread
from typer.testing import CliRunner
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkPolyData, vtkStaticCellLocator
from vtkmodules.vtkFiltersCore import vtkProbeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import xrom
from xrom._cli.main import app
from xrom._mesh.slicing import cut

from ..meshes import made
from .test_meshes import BASE, CELLS


def velocity(x, y, z):
    """With no convection and a linear pressure, so it is exact on any mesh."""
    return y * y + 2 * z * z + y * z, 0 * x, 0 * x


def probed(path, points):
    reader = vtkXMLUnstructuredGridReader()
    at_points = vtkPolyData()
    places = vtkPoints()
    probe = vtkProbeFilter()
    reader.SetFileName(str(path))
    places.SetData(numpy_to_vtk(points, deep=True))
    at_points.SetPoints(places)
    probe.SetInputData(at_points)
    (getattr(probe, "SetCellLocator", None) or probe.SetCellLocatorPrototype)(vtkStaticCellLocator())
    probe.SetSourceConnection(reader.GetOutputPort())
    probe.Update()
    return lambda name: vtk_to_numpy(probe.GetOutput().GetPointData().GetArray(name)).copy()


@pytest.mark.parametrize("shape", ["hex", "tet"])
def test_vtk_reads_back_the_flow_on_the_moved_shape(tmp_path, shape):
    flow = xrom.Problem(
        xrom.box(cells=(2, 3, 2), shape=shape, grading=(2, 1, 0.5)),
        parameters={"a": [0, 1]},
        viscosity=1,
        boundary={"all": {"velocity": velocity}},
        shape={"all": {"move": ["a * z", "a * y", 0]}},
    ).solve([0.5], 1e-11)
    flow.save(tmp_path / "flow.vtu")
    points = np.random.default_rng(0).uniform(0.02, 0.98, (200, 3)) @ [[1, 0, 0], [0, 1.5, 0], [0.5, 0, 1]]
    field = probed(tmp_path / "flow.vtu", points)
    x, y, z = points.T
    assert field("vtkValidPointMask").all()
    assert field("velocity") == pytest.approx(np.transpose(velocity(x, y, z)), abs=2e-4)  # VTK's search is loose.
    assert field("vorticity") == pytest.approx(np.transpose([0 * x, 4 * z + y, -2 * y - z]), abs=5e-4)
    assert abs(field("pressure") - 6 * (x - 0.75)).max() < 6 * 0.7  # It is one value in each cell.

    flow.save(tmp_path / "flow.png")
    assert imread(tmp_path / "flow.png").std() > 0.1


@pytest.mark.parametrize("shape", ["hex", "tet"])
@pytest.mark.parametrize("level", [0.37, 1.0])
def test_a_slice_covers_its_plane_once(shape, level):
    mesh = xrom.box((0, 3), (0, 2), (0, 0.5), (2, 4, 3), shape)
    corners = cut(mesh, 1, level).values(mesh.nodes)
    assert corners[..., 1] == pytest.approx(level)
    assert abs(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])).sum() / 2 == pytest.approx(1.5)


def test_init_writes_a_case_that_runs(tmp_path):
    mesh = made.write(tmp_path, BASE % CELLS["tetrahedra"], dimension=3)
    assert CliRunner().invoke(app, ["init", str(mesh), "-o", str(tmp_path / "case.toml")]).exit_code == 0
    assert xrom.load_case(tmp_path / "case.toml").solve([0.5, 0.5]).outputs()["p_in"] > 0
    assert imread(tmp_path / "case-mesh.png").std() > 0.05

import shutil

import h5py
import meshio
import numpy as np
import pytest
from matplotlib.image import imread

import xrom
from xrom._modelfile import hdf5

from ..helpers import uniform


@pytest.mark.parametrize("name", ["rom", "channel_rom"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "picard", "linear_solver": "bicgstab", "preconditioner": "navier-stokes"},
        {"hyper_reduction": False},
    ],
)
def test_a_loaded_model_gives_the_same_bits(request, tmp_path, name, options):
    rom = request.getfixturevalue(name)
    rom.save(tmp_path / "m.xrom")
    loaded, mu = xrom.load(tmp_path / "m.xrom"), uniform(rom.problem, 60)
    ours, theirs = rom.solve(mu, **options), loaded.solve(mu, **options)
    for member in ("velocity", "pressure", "residual", "error_estimate", "outputs", "output_gradients"):
        np.testing.assert_equal(getattr(ours, member)(), getattr(theirs, member)())
    assert loaded.info() == rom.info()
    assert np.array_equal(loaded.problem.solve(mu[0]).velocity(), rom.problem.solve(mu[0]).velocity())


def test_an_interrupted_save_leaves_the_old_file(rom, rom_file, tmp_path, monkeypatch):
    path, write = shutil.copy(rom_file, tmp_path / "m.xrom"), hdf5._write

    def interrupted(group, name, value, hint):
        if name == "hyper":
            raise KeyboardInterrupt
        write(group, name, value, hint)

    monkeypatch.setattr(hdf5, "_write", interrupted)
    with pytest.raises(KeyboardInterrupt):
        rom.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == rom_file.read_bytes()


def edit(action):
    def change(path):
        with h5py.File(path, "r+") as file:
            action(file)

    return change


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "does not exist"),
        (lambda path: path.write_bytes(b""), "not an xrom model"),
        (lambda path: path.write_text("nu1,nu2\n"), "not an xrom model"),
        (lambda path: path.write_bytes(path.read_bytes()[:-999]), "cut short"),
        (lambda path: h5py.File(path, "w").close(), "HDF5 file, but not an xrom model"),
        (edit(lambda file: file.attrs.modify("format_version", 99)), "version 99.*Upgrade"),
        (edit(lambda file: file.pop("hyper")), "/hyper is missing"),
        (edit(lambda file: file["bases/velocity"].__setitem__((2, 40), 7.0)), "bases/velocity fails its checksum"),
    ],
)
def test_bad_files(rom_file, tmp_path, spoil, message):
    spoil(shutil.copy(rom_file, tmp_path / "m.xrom"))
    with pytest.raises(xrom.XromError, match=message):
        xrom.load(tmp_path / "m.xrom")


@pytest.mark.parametrize("name", ["rom", "channel_rom"])
def test_exported_fields(request, tmp_path, name):
    rom = request.getfixturevalue(name)
    flows = rom.solve(uniform(rom.problem, 2))
    for file in ("a.vtu", "a.png"):
        flows[1].save(tmp_path / file)
    flows.save(tmp_path / "a.npz")
    written = meshio.read(tmp_path / "a.vtu")
    assert written.points[:, :2] == pytest.approx(rom.problem.nodes)
    assert written.point_data["velocity"][:, :2] == pytest.approx(flows.velocity()[1])
    assert written.cell_data["pressure"][0] == pytest.approx(flows.pressure()[1])
    with np.load(tmp_path / "a.npz") as arrays:
        assert np.array_equal(arrays["velocity"], flows.velocity())
    assert imread(tmp_path / "a.png")[..., :3].std() > 0.1
    with pytest.raises(xrom.XromError, match="holds one flow"):
        flows.save(tmp_path / "b.vtu")

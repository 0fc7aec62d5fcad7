import json
import shutil
import subprocess
import sys

import h5py
import meshio
import numpy as np
import pytest
from matplotlib.image import imread

import xrom
from xrom._model_file import hdf5, versions

from ..helpers import DATA, uniform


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
    loaded = xrom.load(tmp_path / "m.xrom")
    mu = uniform(rom.problem, 20)
    ours = rom.solve(mu, **options)
    theirs = loaded.solve(mu, **options)
    for member in ("velocity", "pressure", "residual", "error_estimate", "outputs", "output_gradients"):
        np.testing.assert_equal(getattr(ours, member)(), getattr(theirs, member)())
    assert loaded.info() == rom.info()
    assert np.array_equal(loaded.problem.solve(mu[0]).velocity(), rom.problem.solve(mu[0]).velocity())


def test_an_interrupted_save_leaves_the_old_file(rom, rom_file, tmp_path, monkeypatch):
    path = shutil.copy(rom_file, tmp_path / "m.xrom")
    write = hdf5.Writer.array

    def interrupted(self, name, value):
        if name.startswith("/hyper"):
            raise KeyboardInterrupt
        write(self, name, value)

    monkeypatch.setattr(hdf5.Writer, "array", interrupted)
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


TINY = DATA / "release-1" / "default.xrom"


def datasets(path):
    names = []
    with h5py.File(path) as file:
        file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
    return names


def rewrite(file, name, change, **storage):
    """With a right checksum, as a careful script would."""
    array = change(file.pop(name)[()])
    file.create_dataset(name, data=array, **storage).attrs["crc32"] = hdf5.checksum(array)


@pytest.mark.parametrize("name", datasets(TINY))
@pytest.mark.thorough
def test_every_array_has_its_shape_and_indices_checked(tmp_path, name):
    with h5py.File(TINY) as file:
        array = file[name][()]
    free_length = name.startswith(("case/mesh/boundaries", "case/fixed_nodes", "anchors"))
    spoilt = [array[None], array.astype(np.float32)]
    for axis in range(free_length, array.ndim):
        spoilt.append(np.insert(array, 0, 0, axis=axis))
    if array.dtype.kind == "i":
        spoilt += [array + 10**6, array - array.min() - 1]
    for wrong in spoilt:
        with h5py.File(shutil.copy(TINY, tmp_path / "m.xrom"), "r+") as file:
            rewrite(file, name, lambda _, wrong=wrong: wrong)
        with pytest.raises(xrom.XromError, match=r"damaged.*\(/"):
            xrom.load(tmp_path / "m.xrom")


@pytest.mark.parametrize(
    ("group", "name", "value", "message"),
    [
        ("case/viscosity", "size", 7, "does not fit its mesh"),
        ("case/viscosity", "coefficients", ["gone"], "Unknown name 'gone'"),
        ("case/outputs/0", "boundary", "gone", "'drag' does not fit"),
        ("case/outputs/0", "component", 2, "'drag' does not fit"),
        ("case/parameters", "names", "nu", "names cannot be 'nu'"),
        ("outputs", "names", ["drag"], "not those of its case"),
        ("/", "report", {}, "report cannot be"),
    ],
)
def test_values_are_checked(tmp_path, group, name, value, message):
    with h5py.File(shutil.copy(TINY, tmp_path / "m.xrom"), "r+") as file:
        file[group].attrs[name] = json.dumps(value)
    with pytest.raises(xrom.XromError, match=f"damaged.*{message}"):
        xrom.load(tmp_path / "m.xrom")


def test_an_array_that_claims_terabytes_is_not_read(tmp_path):
    with h5py.File(shutil.copy(TINY, tmp_path / "m.xrom"), "r+") as file:
        del file["anchors"]
        file.create_dataset("anchors", (10**12, 2), float, chunks=(8, 2))
    with pytest.raises(xrom.XromError, match="claims more data"):
        xrom.load(tmp_path / "m.xrom")


def assert_healthy(path):
    assert xrom.load(path).solve([0.3, 0.8]).outputs() == xrom.load(TINY).solve([0.3, 0.8]).outputs()


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_h5py_has_open_is_healthy(tmp_path, mode):
    path = shutil.copy(TINY, tmp_path / "m.xrom")
    with h5py.File(path, mode):
        assert_healthy(path)
        subprocess.run([sys.executable, "-m", "xrom", "info", path], check=True, capture_output=True)


@pytest.mark.parametrize(
    "storage", [{"compression": "gzip", "shuffle": True}, {"compression": "lzf"}, {"fletcher32": True}], ids=str
)
def test_a_compressed_and_annotated_file_is_healthy(tmp_path, storage):
    with h5py.File(shutil.copy(TINY, tmp_path / "m.xrom"), "r+") as file:
        for name in datasets(TINY):
            if file[name].size:
                rewrite(file, name, np.asarray, **storage)
        file["notes"] = "mine"
        file["bases"].attrs["project"] = "pump"
    assert_healthy(tmp_path / "m.xrom")


def test_migrations_run_in_turn_and_leave_the_file_alone(monkeypatch):
    def doubling(file):
        file.replaced["/report"] = file.value("/report") | {"draws": 2 * file.value("/report")["draws"]}

    def adding(file):
        file.replaced["/report"] = file.value("/report") | {"draws": 1 + file.value("/report")["draws"]}

    draws = xrom.load(TINY).info()["draws"]
    before = TINY.read_bytes()
    today = versions.FORMAT_VERSION
    monkeypatch.setattr(versions, "MIGRATIONS", versions.MIGRATIONS | {today: doubling, today + 1: adding})
    monkeypatch.setattr(versions, "FORMAT_VERSION", today + 2)
    assert xrom.load(TINY).info()["draws"] == 2 * draws + 1 and TINY.read_bytes() == before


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

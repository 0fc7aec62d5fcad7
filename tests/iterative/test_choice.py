"""Which linear solver a case gets, what is refused, and what a stall says."""

from types import SimpleNamespace

import numpy as np
import pytest

import xrom
from xrom._api.problem import unwrap_problem
from xrom._full_model.nonlinear import FullTask
from xrom._numerics.iterative import gmres
from xrom._numerics.rows import row_starts
from xrom._runtime import memory as memory_module
from xrom._runtime.parallel import open_pool

from .cases import cube, duct

CASE = """
[mesh]
box = { cells = [CELLS, CELLS, CELLS] }
[viscosity]
all = 0.1
[boundary]
top = { velocity = [1, 0, 0] }
all = "no-slip"
"""


def case_file(tmp_path, cells, more=""):
    (tmp_path / "case.toml").write_text(CASE.replace("CELLS", str(cells)) + more)
    return tmp_path / "case.toml"


def test_the_direct_solver_is_the_default_while_it_fits(memory):
    assert cube(8, 10).linear_solver == "direct"
    memory(0.08)
    with pytest.warns(xrom.XromWarning, match=r"would not fit in 0\.08 GB with the direct solver.*iterative"):
        problem = cube(8, 10)
    flow = problem.solve()
    assert problem.linear_solver == "iterative" and flow.ok and flow.linear_iterations > 0
    with pytest.raises(xrom.XromError, match=r'512 hexahedra, by the direct solver.*linear = "iterative", which fits'):
        cube(8, 10, solver={"linear": "direct"})


def test_a_case_file_chooses(tmp_path):
    assert xrom.load_case(case_file(tmp_path, 2, '[solver]\nlinear = "iterative"')).linear_solver == "iterative"
    with pytest.raises(xrom.XromError, match=r"\[solver\].*'iterativ'.*iterative"):
        xrom.load_case(case_file(tmp_path, 2, '[solver]\nlinear = "iterativ"'))
    with pytest.raises(xrom.XromError, match=r"\[solver\].*'method'"):
        xrom.load_case(case_file(tmp_path, 2, '[solver]\nmethod = "gmres"'))


@pytest.mark.parametrize(("cells", "gigabytes"), [(60, 4), (100, 16)])
def test_a_box_that_will_not_fit_is_refused_before_it_is_built(tmp_path, memory, monkeypatch, cells, gigabytes):
    memory(gigabytes)
    monkeypatch.setattr("xrom._mesh.structured.complete_mesh_3d", None)
    with pytest.raises(xrom.XromError, match=rf"{cells**3:,} hexahedra.*About [\d,]+ of them would fit"):
        xrom.load_case(case_file(tmp_path, cells))


def test_a_sparse_matrix_has_room_for_its_offsets():
    assert row_starts(4 * 1000, 81).dtype == np.int32
    assert row_starts(800_000, 2916)[-1] == 800_000 * 2916 > 2**31


def test_a_stall_gives_no_flow_and_says_why(monkeypatch):
    monkeypatch.setattr(gmres, "RESTART", 2)
    monkeypatch.setattr(gmres, "_MOST_STEPS", 4)
    with pytest.warns(xrom.XromWarning, match=r"did not converge.*stalled.*times longer than it is thick"):
        flow = duct((3, 6, 6), stretch=500, solver={"linear": "iterative"}).solve()
    assert not flow.converged and not flow.ok and np.isnan(flow.velocity()).all()


def own_memory(shared, item):
    return memory_module.memory_at_hand()


def test_worker_processes_share_the_memory():
    with open_pool(None, workers=2, memory=3e9) as pool:
        assert list(pool.map(own_memory, range(2))) == [1.5e9, 1.5e9]


def solver_and_success(model, item):
    return model.is_iterative, model.solve(FullTask(np.zeros(0))).converged


def test_a_dask_worker_solves_within_its_own_memory():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 4, "processes": False, "dashboard_address": None}
    with distributed.Client(**options, memory_limit=None, set_as_default=False) as client:
        (worker,) = client.cluster.workers.values()
        worker.memory_manager = SimpleNamespace(**vars(worker.memory_manager) | {"memory_limit": 4 * 8e7})
        model = unwrap_problem(cube(8, 10))
        vars(model).pop("is_iterative")  # A worker in this process may be handed the very object.
        with open_pool(model, executor=client) as pool:
            assert list(pool.map(own_memory, [0])) == [8e7]
            assert list(pool.map(solver_and_success, [0])) == [(True, True)]
        worker.memory_manager.memory_limit = 4e6
        refusal = pytest.raises(xrom.XromError, match=r"a Dask worker has 0\.001 for each of its threads")
        with open_pool(unwrap_problem(cube(8, 10)), executor=client) as pool, refusal:
            list(pool.map(solver_and_success, [0]))

"""A singular matrix spoils one sample's estimate, status or gradient. It raises nothing that a user would see."""

import numpy as np
import pytest

import xrom
from xrom._full_model.direct_saddle import DirectSaddle
from xrom._numerics.direct.solver import SingularError

from ..helpers import channel, uniform


def refuse_newton_matrices(monkeypatch):
    factor = DirectSaddle.factor

    def refusing(self, linearization, *others):
        if linearization.newton:
            raise SingularError
        return factor(self, linearization, *others)

    monkeypatch.setattr(DirectSaddle, "factor", refusing)


@pytest.mark.parametrize("kind", ["channel_rom", "shape_rom"])
def test_an_answer_whose_estimate_meets_a_singular_matrix_is_flagged(kind, request, monkeypatch, tmp_path):
    request.getfixturevalue(kind).save(tmp_path / "model.xrom")
    rom = xrom.load(tmp_path / "model.xrom")  # It has no factorisations yet.
    refuse_newton_matrices(monkeypatch)
    flows = rom.solve(uniform(rom.problem, 3))
    assert flows.converged.all() and not flows.ok.any() and np.isinf(flows.error_estimate()).all()


def test_a_full_flow_at_a_singular_point_has_no_gradient_and_no_growth_rate(monkeypatch):
    flow = channel().solve([0.2, 0, 1, 0])
    refuse_newton_matrices(monkeypatch)
    assert np.isnan(flow.output_gradients()["drag"]).all() and np.isnan(flow.growth_rate()) and not flow.ok


def test_one_that_training_cannot_do_without_is_an_ordinary_error(monkeypatch):
    def refusing(*_):
        raise SingularError

    monkeypatch.setattr(DirectSaddle, "poisson", refusing)
    with pytest.raises(xrom.XromError, match=r"singular.*bound the viscosity"):
        xrom.train(channel())

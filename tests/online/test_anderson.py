import numpy as np
import pytest

from xrom._numerics.anderson import Anderson


@pytest.mark.parametrize("size", [1, 2, 3, 7, 30])
def test_it_finds_a_fixed_point_and_stays_there_however_few_the_unknowns(size):
    rng = np.random.default_rng(size)
    mixer = Anderson(np, depth=12)
    exact = rng.standard_normal((50, size))
    matrices = rng.standard_normal((50, size, size))
    matrices *= 0.7 / np.linalg.norm(matrices, 2, axis=(1, 2), keepdims=True)
    x = exact + 0.3 * rng.uniform(-1, 1, exact.shape)
    errors = []
    for _ in range(40):
        image = exact + np.einsum("bij,bj->bi", matrices, np.expm1(x - exact))
        x = mixer.step(image - x, image)
        errors.append(abs(x - exact).max())
    assert max(errors[25:]) < 1e-9

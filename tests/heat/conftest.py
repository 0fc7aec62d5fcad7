import pytest

from .cases import MODELS


@pytest.fixture(scope="session")
def model_of(trained_once):
    return lambda name: trained_once(name, MODELS[name])


@pytest.fixture(scope="session")
def plate(model_of):
    return model_of("cold plate")

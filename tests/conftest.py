import gc

import pytest
import torch
from hypothesis import settings

import nippas_torch as nt
from nippas_torch.models import UnsteadyAdvectionDiffusion

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA card")


def pytest_collection_finish():
    # Otherwise each full collection walks through all that torch and the others have imported.
    gc.freeze()


@pytest.fixture(scope="session")
def unsteady():
    """A result that is accurate to about 1e-7; the output is -exp(-z2) sin(z1)."""
    model = UnsteadyAdvectionDiffusion("rk4", points=16)
    return nt.Study(model, model.space()).run(100, progress=False)

import pytest

from jaxcp import solvers


@pytest.fixture(autouse=True)
def _share_compilations_with_the_cpu_path():
    with solvers.use_path("cpu"):
        yield

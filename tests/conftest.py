import os
import tempfile

import jax
import pytest


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


def pytest_configure(config):
    """Workers and subprocesses share one new cache, and leave the user's alone."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAXCOPAS_CACHE"] = os.environ.get("JAXCOPAS_TEST_CACHE", folder.name)

import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest

import jaxcopas as jc
from jaxcopas.fitting.search import SearchSettings, search
from jaxcopas.runtime import programs


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def gpu_layout(monkeypatch, x64):
    """For tracing only: a program that is run would keep this layout for later tests."""
    monkeypatch.setenv("JAXCOPAS_LAYOUT", "gpu")


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled program takes memory maps, and XLA crashes at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        programs._program.cache_clear()
        jax.clear_caches()
        gc.collect()


def build_quickly(traced, devices, build=programs._build):
    """Most programs run too briefly here to repay their optimisation, which doubles compile time.

    The Copas search, Copas–Shi and the average are compiled as users get them.
    """
    settings = traced.settings
    if not isinstance(settings, SearchSettings):
        return build(traced, devices)
    plain = settings.model == jc.models.Copas() and not (
        settings.solver or settings.penalty_formula
    )
    return build(traced, devices, optimise=plain and traced.function is search)


def compile_plain_jax_quickly():
    """For the tests' own `jit` and eager calls. The package's programs set these for themselves.

    The flags also name the cache's entries, so no other run is served an unoptimised program.
    """
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
    if jax.__version_info__ < (0, 11):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags).strip()


def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help="leave out slow tests, and most of XLA's optimisation"
    )


def pytest_configure(config):
    """Workers and subprocesses share one new cache, and leave the user's alone."""
    # Tracing makes millions of objects for the collector to search.
    gc.set_threshold(100_000)
    if config.option.quick:
        config.option.markexpr = config.option.markexpr or "not slow"
        programs._build = build_quickly
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAXCOPAS_CACHE"] = os.environ.get("JAXCOPAS_TEST_CACHE", folder.name)
        if config.option.quick:
            compile_plain_jax_quickly()

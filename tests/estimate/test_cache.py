import json
import logging
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxcopas as jc
from jaxcopas.data.bundled import example_path
from jaxcopas.estimate import cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCOPAS_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def compiles(factor=2):
    """Run a program as a new process would, and say whether it had to be built."""
    built = []
    program = cache.Program(lambda: built.append(1) or jax.jit(lambda x: factor * x), f"× {factor}")
    np.testing.assert_array_equal(program(np.ones(3, np.float32)), factor)
    return bool(built)


def test_a_program_is_compiled_once_and_says_so(folder, caplog):
    with caplog.at_level(logging.INFO, "jaxcopas"):
        assert [compiles(), compiles(), compiles(3), compiles(3)] == [True, False, True, False]
    assert caplog.text.count("Compiling") == 2


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-1], lambda b: b[:500] + b"x" + b[501:]]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_a_stale_or_swapped_entry_is_not_used(folder, monkeypatch):
    compiles(2), compiles(3)
    first, second = folder.iterdir()
    second.write_bytes(first.read_bytes())
    assert compiles(2) + compiles(3) == 1
    monkeypatch.setattr(cache, "_environment", lambda: b"another release")
    assert compiles(2)


def test_a_cache_that_cannot_be_written_or_trusted_does_no_harm(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError("read-only")

    compiles()
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", refuse)
        assert [compiles(), compiles(3), compiles(3)] == [False, True, True]
    folder.chmod(0o777)
    assert compiles()
    for setting in ("", str(next(folder.iterdir()) / "under-a-file")):
        monkeypatch.setenv("JAXCOPAS_CACHE", setting)
        assert compiles() and compiles()


def test_writers_at_once_leave_one_sound_entry(folder):
    with ThreadPoolExecutor(4) as pool:
        assert any(list(pool.map(compiles, [2] * 8)))
    assert len(list(folder.iterdir())) == 1 and not compiles()


def test_a_later_process_fits_without_tracing_or_noise():
    expected = jc.fit(jc.load_example("egger2001")).theta
    code = (
        "import sys; from jaxcopas.cli import main; main(sys.argv[1:], standalone_mode=False)\n"
        "assert not {'jaxopt', 'pandas', 'matplotlib', 'scipy.special'} & set(sys.modules)"
    )
    command = [sys.executable, "-c", code, "fit", example_path("egger2001"), "--json"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(result.stdout)["estimates"]["theta"] == expected
    assert "Compiling" not in result.stderr and "XLA" not in result.stderr

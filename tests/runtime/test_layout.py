import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from support import abstract_problems, assert_lowers_for_cuda

from jaxcopas.classical import copas_shi_fits as fits
from jaxcopas.fitting.search import SearchSettings, search
from jaxcopas.models import Copas, Custom, Probit, Step
from jaxcopas.runtime import device
from jaxcopas.runtime.programs import layout
from jaxcopas.simulation import running

LOGISTIC = Custom(lambda p, y, se: jax.nn.sigmoid(p["a"] + y / se), {"a": 0}, {"a": (-2, 2)})


@pytest.mark.parametrize("devices", [1, 2, 8])
@pytest.mark.parametrize("width", [32, 96, 1024])
def test_an_accelerator_pads_by_less_than_half_and_uses_every_device(width, devices):
    for problems in (64 * devices, 2049, 4097, 65536, 100_000):
        block = layout(width, "gpu", problems, devices).block
        assert block * devices <= problems
        assert -(-problems // (block * devices)) * block * devices < 2 * problems


@pytest.mark.slow
def test_an_accelerators_layout_shards_and_copies_back_only_each_best_peak():
    code = """
import jax, numpy as np, jaxcopas as jc
data, fetched, fetch = jc.simulate(0, (-1, 0.6, 0.8, 0.5, 0.4), 30, 130), [], jax.device_get
jax.device_get = lambda results: fetched.extend(jax.tree.leaves(results)) or fetch(results)
fits = jc.fit_batch(*data, selection=(-1, 0.6))
assert fits.converged.all()
assert {(len(a), len(a.devices())) for a in fetched} == {(128, 2)}
assert sum(a.nbytes for a in fetched) < 256 * 100
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAXCOPAS_LAYOUT": "gpu"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)


@pytest.mark.slow
def test_two_devices_each_take_their_share_and_give_the_same_answers():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAXCOPAS_THREADS": "2"}
    script = Path(__file__).with_name("two_devices.py")
    subprocess.run([sys.executable, script], env=environment, check=True)


ANSWERS = """
import math, numpy as np, jaxcopas as jc
data = jc.simulate(0, (-0.6, 0.8, 0.5, 0.3, 0.4), 32, 24)
fits = jc.fit_batch(*data, {})
found = [fits.theta, fits.loglik, fits.status, fits.lr_test(alpha=0.5).statistic]
"""


@pytest.mark.parametrize(
    "options",
    [
        "",
        pytest.param("selection=(-0.6, 0.8)", marks=pytest.mark.slow),
        pytest.param("model=jc.models.Step(), N=(40, math.inf)", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxcopas.data.errors.CopasWarning")
def test_an_accelerators_layout_gives_the_same_answers(options, tmp_path):
    code, here = ANSWERS.format(options), {}
    exec(code, here)
    code += f"np.save({str(tmp_path / 'found')!r}, found)"
    environment = os.environ | {"JAXCOPAS_LAYOUT": "gpu"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "found.npy"), here["found"], atol=1e-6)


AVERAGE = """
import numpy as np, jaxcopas as jc
rng, n = np.random.default_rng(3), np.arange(20, 200, 10)
counts = jc.sampling.OddsRatio(rng.binomial(n, 0.05), n, rng.binomial(n, 0.1), n)
models = ["copas", "skewed", "p-hacking", "outliers"]
average = jc.average(counts, models=models, exempt=n > 170, N=(20, 60))
found = [average.theta, average.tau, average.log_evidence]
"""


@pytest.mark.slow
@pytest.mark.longest
def test_counts_are_averaged_alike_in_one_loop_and_in_a_loop_for_each_mechanism(tmp_path):
    here, code = {}, AVERAGE + f"np.save({str(tmp_path / 'found')!r}, found)"
    exec(AVERAGE, here)
    environment = os.environ | {"JAXCOPAS_LAYOUT": "gpu"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "found.npy"), here["found"], atol=1e-6)


@pytest.mark.parametrize(
    ("model", "fixed_curve", "slopes"),
    [(None, True, 0), (None, False, 1), (Step(), False, 0), (Probit(), False, 0),
     (LOGISTIC, False, 1)],
    ids=repr,
)  # fmt: skip
def test_every_search_lowers_for_cuda_without_a_host_callback(
    model, fixed_curve, slopes, gpu_layout
):
    block, lanes = layout(96, "gpu", 10**6)
    assert lanes > 100 * layout(96, "cpu").lanes
    problems = abstract_problems(block, 96, 4 + len((model or Copas()).names), slopes)
    held = Copas.curve if fixed_curve else ()
    settings = SearchSettings.for_search(model or Copas(), 96, held, None, None)
    assert_lowers_for_cuda(partial(search, settings), problems, None)


def test_a_card_may_take_the_cpus_loops_in_its_own_blocks(monkeypatch, x64):
    monkeypatch.setattr(device, "platform", lambda: "gpu")
    settings = SearchSettings.for_search(Copas(), 96, (), None, None)
    problems = abstract_problems(layout(96, "gpu", 10**6).block, 96, 7, 0)
    monkeypatch.setenv("JAXCOPAS_LAYOUT", "cpu")
    assert not device.on_accelerator()
    assert SearchSettings.for_search(Copas(), 96, (), None, None) == settings
    assert_lowers_for_cuda(partial(search, settings), problems, None)


@pytest.mark.skipif(not device.chains_kernels(), reason="this XLA has no such calls")
def test_only_a_few_calls_are_marked_to_run_in_sequence(x64):
    """Marks that spread to the calls within would keep XLA from fusing any of them."""
    settings = SearchSettings.for_search(Copas(), 32, Copas.curve, None, None)
    lowered = jax.jit(partial(search, settings)).lower(abstract_problems(64, 32, 7, 0), None)
    # The set-up, a round and the answers.
    assert lowered.as_text().count("xla_cpu_small_call") == 3


def test_the_copas_shi_search_lowers_for_cuda(gpu_layout):
    number, warm = np.zeros(128), np.zeros((128, fits.WARM_STARTS, 4))
    curves = fits.Curves(*[number] * 4, number > 0, warm, number.astype(int))
    data, settings = (
        (np.zeros(64), np.ones(64), np.ones(64, bool)),
        fits.curves_program(64)[1].settings,
    )
    assert_lowers_for_cuda(partial(fits.fit_curves, settings), curves, data)


@pytest.mark.parametrize(
    ("workers", "backend"), [("gpu gpu", "gpu"), ("gpu cpu", "cpu"), ("", "cpu")]
)
def test_chunks_are_sized_for_the_workers_and_not_the_client(workers, backend):
    client = SimpleNamespace(run=lambda *_, **__: dict(enumerate(workers.split())))
    assert running._backend(client) == backend

import numpy as np
import pytest
from support import few_studies_allowed

import jaxcopas as jc


@pytest.mark.slow
def test_skipped_and_abandoned_runs_lose_no_maximum():
    rng, sets = np.random.default_rng(4), []
    for n in rng.integers(5, 33, 600):
        se = rng.lognormal(-1, 0.6, n)
        sets.append((rng.normal(se * rng.random(), np.hypot(se, rng.choice([0, 0.2, 1]))), se))
    with few_studies_allowed():
        quick = jc.fit_batch(sets)
        # With a penalty, every start is run to its end.
        thorough = jc.fit_batch(sets, penalty=lambda p: 0 * p.theta)
    np.testing.assert_allclose(quick.loglik, thorough.loglik, atol=1e-6)

import numpy as np
import pytest

import jaxcopas as jc


def test_a_study_draws_from_a_step_model_and_scores_its_weight(tmp_path):
    design = {
        "replicates": 200,
        "model": "step",
        "estimators": ["3psm", "random-effects"],
        "intervals": ["theta", "weight2"],
        "scenarios": {"weight1": 1, "weight2": 0.3, "tau": 0.2, "theta": 0.2, "N0": 32}
        | {"se": "uniform(0.1, 0.3)"},
    }
    summary = jc.run_study(design, tmp_path).summary().set_index(["estimator", "parameter"])
    assert summary.bias["random-effects", "theta"] > 0.08 > 2 * abs(summary.bias["3psm", "theta"])
    assert min(summary.coverage["3psm", name] for name in ("theta", "weight2")) > 0.9
    assert jc.run_study(design, tmp_path).summary().bias.tolist() == summary.bias.tolist()
    with pytest.raises(jc.InputError, match="differs in model"):
        jc.run_study(design | {"model": {"name": "step", "cuts": [0.05]}}, tmp_path)


def test_a_generators_moderators_reach_the_likelihood(tmp_path):
    def generator(rng, scenario):
        dose, se = rng.normal(size=30), rng.uniform(0.1, 0.3, 30)
        return rng.normal(scenario.theta + scenario.dose * dose, se), se, {"dose": dose}

    design = {"replicates": 40, "generator": generator, "estimators": ["full"]}
    design |= {"scenarios": {"theta": 0.1, "dose": 0.5}, "intervals": ["dose"]}
    rows = jc.run_study(design, tmp_path).replicates()
    assert np.abs(rows["dose"] - 0.5).max() < 0.15 and rows["dose_covered"].mean() > 0.85

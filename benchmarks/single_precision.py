"""Would it pay to run every start in float32, and then only the best again in float64?

The package does not do this. The script runs the joint Copas search both ways on one core.
"""

import warnings
from functools import partial
from unittest.mock import patch

import jax
import numpy as np
from mixed_sets import mixed_data_sets
from timing import medians, pin, seconds

import jaxcopas as jc
from jaxcopas.optimize import multistart, search
from jaxcopas.optimize.problem import Effort
from jaxcopas.runtime.cache import Program

# Rounding in float32 keeps the optimality error from falling much below this.
ROUGH = 1e-3


def in_float32(program: Program, blocks: list) -> jax.stages.Compiled:
    with (
        patch.object(multistart, "Newton", partial(multistart.Newton, tol=ROUGH)),
        patch.object(multistart, "CONVERGED", ROUGH),
        patch.object(search, "CONVERGED", ROUGH),
    ):
        return program.jitted().lower(blocks[0], None).compile()


def best(run, blocks: list) -> list:
    return [jax.device_get(run(block, None)[1]) for block in blocks]


def main() -> None:
    pin()
    warnings.simplefilter("ignore")
    sets = [pair for pair in mixed_data_sets(9000, 26002) if len(pair[0]) <= 32][:4096]
    with patch.object(Program, "__call__", autospec=True, side_effect=Program.__call__) as spy:
        jc.fit_batch(sets)
    exact, blocks = spy.call_args.args[0], [call.args[1] for call in spy.call_args_list]
    short = jax.tree.map(jax.numpy.asarray, blocks)
    rough = in_float32(exact, short)
    warm = [
        block._replace(
            warm=peak.parameters.astype(float), effort=np.minimum(block.effort, Effort.WARM)
        )
        for block, peak in zip(blocks, best(rough, short), strict=True)
    ]
    runs = {"float64": (exact, blocks), "screen": (rough, short), "polish": (exact, warm)}
    times = medians({name: partial(seconds, partial(best, *run)) for name, run in runs.items()}, 7)
    loglik = {name: np.ravel([peak.loglik for peak in best(*run)]) for name, run in runs.items()}
    lost = loglik["float64"] - loglik["polish"]
    print(f"Time over float64's: {(times['screen'] + times['polish']) / times['float64']:.2f}")
    print(f"Lower by over 1e-6: {(~(lost < 1e-6)).sum()} of {len(lost)}, at most {lost.max():.1g}")


if __name__ == "__main__":
    main()

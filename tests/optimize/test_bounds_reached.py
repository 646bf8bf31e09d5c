import math

import pytest
from scipy import special
from support import real_data

import jaxcopas as jc

Y, SE = real_data("egger2001")


@pytest.mark.slow
def test_with_exempt_studies_a_flat_curve_at_a_held_alpha_rests_on_the_region():
    fit = jc.fit(Y, SE, exempt=[True] * 2 + [False] * 14, N=(30, math.inf))
    assert fit.confint("alpha").lower_set_by == ("min_probability", "min_slope")


def test_a_flat_curve_through_a_held_alpha_rests_on_no_bound_of_the_curve():
    fit = jc.fit(Y, [0.4] * len(Y), hold={"alpha": 0.1})
    assert fit.gamma2 == 0 and special.ndtr(fit.gamma1) == pytest.approx(0.1)
    assert not {"min_probability", "min_slope"} & set(fit.active_bounds)

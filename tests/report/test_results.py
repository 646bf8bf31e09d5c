"""The kinds of result, and what is shown of each study."""

import numpy as np
import pytest

import jaxcopas as jc
from jaxcopas.report.influence import average_rows, fit_rows, study_columns

EGGER = jc.load_example("egger2001")


def test_a_fit_and_a_batch_are_not_instances_of_each_other():
    fits = jc.fit_batch([EGGER, EGGER])
    assert isinstance(fits, jc.BatchFit) and not isinstance(fits, jc.Fit)
    assert isinstance(fits[0], jc.Fit) and not isinstance(fits[0], jc.BatchFit)


@pytest.mark.slow
def test_a_dropped_table_shifts_no_study_in_the_tables_or_plots():
    events = np.array([[3, 0, 5, 9, 2, 7, 4, 12], [8, 0, 6, 15, 9, 7, 11, 14]])
    model, found = jc.models.NoSelection(), []
    with pytest.warns(jc.CopasWarning):
        for treated, control in (events, np.delete(events, 1, axis=1)):
            size = np.full(len(treated), 30)
            tables = jc.sampling.OddsRatio(treated, size, control, size)
            fit = jc.fit(tables, model=model, sampling="normal")
            average = jc.average(tables, models=["none"], sampling="normal")
            assert len(fit.weights()) == len(average.influence().y) == len(treated)
            rows = fit_rows(fit.studies, study_columns(fit), fit.summary().scale)
            found.append([row[1:] for row in rows + average_rows(average)])
            assert jc.plots.funnel(fit).axes and jc.plots.influence(fit).axes
    assert found[0] == found[1] and len(found[0]) == 2 * (1 + 7)

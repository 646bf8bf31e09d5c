"""What is said of made-up reviews must be true of their files."""

import html
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import HERE
from verdict_checks import contradictions

import jaxcopas as jc

pytestmark = pytest.mark.filterwarnings("ignore:left out", "ignore:the sizes of")


def review(name, **options):
    return jc.read_studies(HERE / f"read/inputs/reviews/{name}.csv", **options)


def printed(summary):
    assert contradictions(summary) == []
    return " ".join(str(summary).split())


def test_trials_without_events_count_as_published():
    listed = review("unpublished_with_double_zero", measure="OR", unpublished="Unpublished")
    summary = jc.fit(listed, sampling="normal").summary()
    known = "20 studies in all, 3 of them unpublished, with their precisions estimated from their"
    assert known in printed(summary) and len(printed(summary).split()) <= 200
    assert "counts the 5 left out, which the model's N does not" in summary.answer[2]
    assert summary.unselected.side == 0 and "depends on how they are pooled" in summary.answer[0]
    studies = review("total_with_double_zero", measure="OR")
    for total, missing in ((16, 0), (20, 4)):
        fit = jc.fit(studies, N=total, sampling="normal")
        assert fit.N - fit.n == missing and f"{total} studies in all" in " ".join(fit.notes)
        assert jc.fit(fit.studies, sampling="normal").N == fit.N


def test_a_total_too_small_to_count_them_is_taken_not_to():
    with pytest.warns(jc.CopasWarning, match="too small to count the studies that were left out"):
        fit = jc.fit(review("total_with_double_zero", measure="OR"), N=14, sampling="normal")
    assert fit.N == 14 and "18 studies in all, 2 of them unpublished" in " ".join(fit.notes)


@pytest.mark.slow
def test_an_obtained_result_is_not_called_published():
    studies = review("unpublished_with_result", measure="OR", unpublished="Unpublished")
    words = printed(jc.fit(studies, sampling="normal").summary(details=True))
    assert "15 studies in all, 3 of them unpublished" in words and ": 14 studies" in words
    assert "results of 2 unpublished studies were obtained" in words and "sure to" not in words


def test_most_results_may_be_unpublished_and_some_of_those_without_events():
    frame = pd.read_csv(HERE / "read/inputs/reviews/total_with_double_zero.csv")
    frame["Status"] = ["Not published"] * 10 + ["Published"] * 6
    studies = jc.read_studies(frame, measure="OR", published="Status")
    notes = " ".join(jc.fit(studies, N=17, sampling="normal").notes)
    assert len(studies.obtained) == 7 and "17 studies in all, 11 of them unpublished" in notes


@pytest.mark.slow
def test_with_clusters_a_total_is_of_effects_and_a_three_level_row_is_shown():
    studies = review("total_with_clusters", cluster="study")
    with pytest.warns(jc.CopasWarning, match="N counts effects. If 45 is the .* give 135"):
        summary = jc.fit(studies, N=45).summary(details=True)
    words, pooled = printed(summary), jc.random_effects(studies, method="REML", three_level=True)
    assert "45 effects in all" in words and "Studies in all" not in words
    assert f"Uncorrected, three-level {pooled.theta:.3f}" in words
    with pytest.raises(jc.InputError, match="42 published effects"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        jc.fit(studies, N=20)


def test_sizes_that_the_errors_belie_do_not_test_asymmetry():
    studies = review("smd_adjusted_se", measure="SMD")
    test = jc.fit(studies).summary().asymmetry
    assert (test.name, test.p_value) == ("Egger's test", pytest.approx(0.2039, abs=1e-4))
    with pytest.warns(jc.CopasWarning, match="may mislead; use egger_test"):
        jc.pustejovsky_rodgers_test(studies)


def test_effective_counts_get_the_normal_likelihood_for_a_true_reason():
    fit = jc.fit(review("design_effect_counts", measure="RR"))
    assert fit.sampling == "normal" and "figures are whole numbers" in printed(fit.summary())


@pytest.mark.slow
def test_a_change_of_likelihood_is_not_called_a_correction():
    studies = review("smd_moved_without_selection", measure="SMD")
    summary = jc.fit(studies).summary()
    own = jc.fit(studies, model=jc.models.NoSelection())
    assert summary.baseline.theta == pytest.approx(own.theta, abs=1e-4)
    assert "difference 1.82," in printed(summary) and ": similar." in printed(summary)
    sizes = np.sqrt(1 / studies.summaries["n1"] + 1 / studies.summaries["n2"])
    assert summary.others[-1].theta == pytest.approx(jc.pet_peese(studies.y, sizes).theta)


@pytest.mark.slow
def test_an_effect_that_shrinks_is_called_overstated():
    words = printed(jc.fit(review("stands_but_shrinks")).summary(average=True))
    assert "probably overstated: there is evidence of publication bias" in words
    assert "robust" not in words and len(words.split()) <= 200


@pytest.mark.slow
def test_exempt_trials_are_marked_in_every_figure():
    fit = jc.fit(review("exempt_in_figure", measure="OR", exempt="Registered"), sampling="normal")
    for plot in (jc.plots.funnel, jc.plots.selection_curve):
        (marks,) = (line for line in plot(fit).axes[0].lines if "Sure to" in line.get_label())
    assert marks.get_ydata().tolist() == [1, 1]
    assert "Registered 1 ‡" in [text.get_text() for text in jc.plots.forest(fit).texts]
    assert "Registered 1 ‡" in [
        x.get_text() for x in jc.plots.influence(fit).axes[0].get_yticklabels()
    ]
    assert "Sure to be published" in [x.get_text() for x in jc.plots.z_values(fit).legends[0].texts]


def test_the_density_of_z_is_the_copas_models():
    studies = jc.load_example("egger2001")
    fit = jc.fit(studies)
    axes = jc.plots.z_values(fit).axes[0]
    assert sum(bar.get_height() for bar in axes.patches) == len(studies)
    z, drawn = axes.lines[0].get_data()
    se, sd = studies.se[:, None], np.hypot(studies.se, fit.tau)[:, None]
    u, r = fit.gamma1 + fit.gamma2 / se, fit.rho * se / sd
    residual = (z * se - fit.theta) / sd
    chance = stats.norm.cdf((u + r * residual) / np.sqrt(1 - r**2)) / stats.norm.cdf(u)
    exact = (stats.norm.pdf(residual) * chance * se / sd).sum(axis=0) * axes.patches[0].get_width()
    np.testing.assert_allclose(drawn, exact, atol=0.03 * exact.max())


@pytest.mark.slow
def test_a_report_leaves_out_whole_clusters(tmp_path):
    studies = review("leave_out_cluster", cluster="study")
    jc.write_report(studies, path := tmp_path / "out.html", average=False)
    page, others = html.unescape(path.read_text("utf-8")), np.array(studies.labels) != "Paper 4"
    without = jc.fit(studies.y[others], studies.se[others], cluster=studies.cluster[others])
    assert f"Paper 4 (all 12 effects of its cluster)</td><td>{without.theta:.2f}" in page
    assert "left out each cluster in turn" in page

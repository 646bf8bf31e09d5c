import jaxcopas as jc


def test_a_long_name_of_the_measure_stays_within_the_figure():
    figure = jc.plots.influence(jc.fit(jc.load_example("raudenbush1985")))
    figure.draw_without_rendering()
    assert figure.axes[-1].xaxis.label.get_window_extent().x1 <= figure.bbox.width


def test_the_funnel_says_when_it_draws_only_some_of_the_missing_studies():
    fit = jc.fit(jc.load_example("egger2001"), selection=(-3, 0))
    labels = [text.get_text() for text in jc.plots.funnel(fit).legends[0].get_texts()]
    assert f"Missing studies, simulated: 2,000 of {round(fit.N - fit.n):,}" in labels


def test_the_profiles_of_a_step_model_leave_out_the_weight_that_is_fixed():
    figure = jc.plots.profiles(jc.fit(jc.load_example("hackshaw1998"), model=jc.models.Step()))
    assert [axes.get_xlabel() for axes in figure.axes[1:]] == ["τ", "weight2", "N"]
    assert all(axes.lines[0].get_ydata().min() < 0.1 for axes in figure.axes)

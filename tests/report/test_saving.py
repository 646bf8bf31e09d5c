from concurrent.futures import ThreadPoolExecutor

import matplotlib

from jaxcopas.report.saving import image
from jaxcopas.report.style import new_figure


def drawn(job):
    figure, (axes,) = new_figure(2, 2)
    axes.set_title("Effect")
    return image(figure, *job)


def test_threads_leave_the_settings_alone_and_get_their_own():
    jobs = [("svg", True), ("svg", False), ("pdf", True)]
    alone, before = list(map(drawn, jobs)), dict(matplotlib.rcParams.copy())
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(drawn, jobs * 4)) == alone * 4
    assert dict(matplotlib.rcParams.copy()) == before


def test_a_setting_made_while_a_figure_is_saved_stays():
    figure, _ = new_figure(2, 2)
    figure.canvas.mpl_connect("draw_event", lambda _: matplotlib.rc("lines", linewidth=7))
    with matplotlib.rc_context():
        image(figure, "svg")
        assert matplotlib.rcParams["lines.linewidth"] == 7

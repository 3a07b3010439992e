"""Notebook displays, diagrams and plots of models and solutions, against known matrices and closed forms."""

import math
import re
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from IPython.core.formatters import DisplayFormatter
from matplotlib.patches import FancyBboxPatch
from numpy.testing import assert_allclose

import qbdlib as qbd
from qbdlib.display import matrix, new_figure, to_svg
from qbdlib.queues.station.measures.waiting import map_ph_c

BURSTS = qbd.mmpp([[-1, 1], [2, -2]], [3, 0.5])
SLOTS = qbd.DMAP([[0.5, 0.2], [0.1, 0.6]], [[0.2, 0.1], [0, 0.3]])
DISCRETE = qbd.DPH([0.6, 0.4], [[0.2, 0.3], [0, 0.5]])
ONE = qbd.exponential(1)
QUEUES = [
    qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4)),
    qbd.Queue(BURSTS, qbd.erlang(3, 3), 4),
    qbd.Queue(BURSTS, ONE, 2, 10**9),
    qbd.Queue(BURSTS, ONE, 2, patience=ONE),
    qbd.Queue(BURSTS, ONE, math.inf),
    qbd.Queue(ONE, BURSTS),
    qbd.Queue(ONE, ONE, 1, 1),
    qbd.Queue(SLOTS, DISCRETE),
    qbd.Queue(SLOTS, DISCRETE, 2, 5),
]


def shown(thing):
    """As a notebook would. Errors are raised, whereas IPython's formatter would only print them."""
    markdown = thing._repr_markdown_()
    assert DisplayFormatter().format(thing)[0]["text/markdown"] == markdown
    assert len(markdown) < 5000
    assert markdown.count("$$") % 2 == 0
    return markdown


def arrays(markdown):
    """The numbers of each typeset matrix; a blank is 0, and dots are NaN."""
    found = []
    for body in re.findall(r"\\begin\{array\}\{[r|]*\}(.*?)\\end\{array\}", markdown):
        rows = [row.split("&") for row in body.replace(r"\hline", "").split(r"\\")]
        found.append(
            np.array([[np.nan if "dots" in x else float(x.strip() or 0) for x in row] for row in rows])
        )
    return found


def texts(figure):
    return [text.get_text() for ax in figure.axes for text in ax.texts]


def test_a_ph_and_a_map_show_their_matrices():
    alpha, T, exit = arrays(shown(qbd.PH([0.25, 0.75], [[-3, 1], [0, -2]])))
    assert (alpha.tolist(), T.tolist(), exit.tolist()) == ([[0.25, 0.75]], [[-3, 1], [0, -2]], [[2], [2]])
    D0, D1 = arrays(shown(BURSTS))
    assert (D0.tolist(), D1.tolist()) == ([[-4, 1], [2, -2.5]], [[3, 0], [0, 0.5]])


def test_a_queue_shows_its_generator_with_rules_between_levels():
    markdown = shown(qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4), capacity=2))
    expected = [[-1, 1, 0, 0, 0], [0, -5, 4, 1, 0], [4, 0, -5, 0, 1], [0, 0, 0, -4, 4], [0, 4, 0, 0, -4]]
    assert arrays(markdown)[0].tolist() == expected
    assert "{r|rr|rr}" in markdown
    assert markdown.count(r"\hline") == 2
    assert "(0, idle); (1, 0) (1, 1); (2, 0) (2, 1)." in " ".join(markdown.split())


@pytest.mark.parametrize("queue", QUEUES, ids=repr)
def test_a_queue_its_solution_and_its_distributions_are_displayed(queue):
    solution = queue.solve()
    assert queue.kendall in shown(queue)
    summary = solution.summary()["value"]
    rows = re.findall(r"^\| (mean.*?|.*probability|utilization) \| (.*?) \|$", shown(solution), re.MULTILINE)
    assert len(rows) >= 5
    for name, value in rows:
        assert float(value) == pytest.approx(summary[name], rel=1e-5)
    for law in solution.number_in_system, solution.waiting_time, solution.sojourn_time:
        assert f"mean {law.mean():.6g}" in shown(law)
    assert queue.diagram().axes


def test_a_simulation_shows_intervals_and_a_chain_shows_r():
    run = QUEUES[0].simulate(20_000)
    assert f"{run.waiting_time.mean().high:.6g}" in shown(run)
    assert "20,000 simulated observations" in shown(run.waiting_time)
    assert arrays(shown(qbd.QBD(2, -3, 1).solve()))[0].tolist() == [[0.5]]


def test_large_models_are_abridged_and_never_built(monkeypatch):
    monkeypatch.setenv("QBDLIB_MEMORY_GB", "0.2")
    (_, T, _) = arrays(shown(qbd.erlang(5000, 2)))
    assert T.shape == (8, 8)
    assert (T[0, 1], T[-1, -1]) == (2, -2)
    huge = qbd.Queue(BURSTS, qbd.erlang(600, 4), 2000)
    assert "too many to show" in shown(huge)
    assert "too many to show" in shown(huge.chain())
    assert "too large to draw" in huge.diagram().axes[0].get_title()


def test_displaying_a_solution_builds_no_waiting_or_sojourn_time_distribution(monkeypatch):
    monkeypatch.setattr(map_ph_c.QBDCustomerTime, "_form", property(lambda self: pytest.fail("built")))
    solution = qbd.Queue(BURSTS, qbd.erlang(2, 1), 3, 10**6).solve()
    assert "mean waiting time" in shown(solution)
    assert "mean" in shown(solution.waiting_time)


def test_a_diagram_has_every_state_and_rate():
    figure = qbd.Queue(qbd.poisson(1.5), qbd.exponential(7), 2, 3).diagram()
    labels = Counter(texts(figure)[1:])
    assert labels == {"0": 1, "1": 1, "2": 1, "3": 1, "1.5": 3, "7": 1, "14": 2}
    assert Counter(texts(BURSTS.diagram())[1:]) == {"0": 1, "1": 2, "2": 1, "3": 1, "0.5": 1}
    assert Counter(texts(qbd.erlang(2, 9).diagram())[1:]) == {"0": 1, "1": 2, "9": 2, "start": 1, "end": 1}


@pytest.mark.parametrize(
    "model", [*QUEUES[:1], QUEUES[3], qbd.Queue(BURSTS, qbd.erlang(2, 8)), DISCRETE, SLOTS]
)
def test_no_label_of_a_diagram_covers_another_or_leaves_the_figure(model):
    figure = model.diagram()
    figure.draw_without_rendering()
    (ax,) = figure.axes
    assert any(isinstance(patch, FancyBboxPatch) for patch in ax.patches)
    boxes = [text.get_window_extent() for text in ax.texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_a_large_diagram_is_drawn_as_a_sparsity_pattern():
    (image,) = qbd.erlang(40, 1).diagram().axes[0].images
    assert_allclose(image.get_array()[:, :, 3], np.eye(40, k=1))
    assert len(QUEUES[1].diagram(levels=3).axes[0].images) == 7


@pytest.mark.parametrize("levels", [0, 2.5, "3", 1000])
def test_a_bad_number_of_levels_is_rejected(levels):
    with pytest.raises(qbd.InvalidModelError, match="levels"):
        QUEUES[0].diagram(levels)


def test_a_users_names_for_states_stay_text():
    name = r"$\bad{$ <b>*x*"
    chain = qbd.QBD.from_rules((0, name), lambda state: [((1 - state[0], name), 1)])
    assert r"\$\\bad\{\$ \<b\>\*x\*" in " ".join(shown(chain).split())
    figure = chain.diagram()
    assert f"0, {name}" in texts(figure)
    assert "<svg" in figure._repr_svg_()


def test_plots_draw_the_right_curves():
    density, tail = qbd.erlang(2, 3).plot().axes
    x, y = density.lines[0].get_data()
    assert_allclose(y, 9 * x * np.exp(-3 * x), rtol=1e-10)
    x, y = tail.lines[0].get_data()
    assert_allclose(y, (1 + 3 * x) * np.exp(-3 * x), rtol=1e-10)
    _, correlation, path = BURSTS.plot().axes
    assert_allclose([bar.get_height() for bar in correlation.patches][:3], BURSTS.autocorrelation([1, 2, 3]))
    assert path.lines[0].get_ydata()[-1] == 100
    assert BURSTS.plot()._repr_svg_() == BURSTS.plot()._repr_svg_() != BURSTS.plot(seed=1)._repr_svg_()


def test_plots_handle_deterministic_distributions():
    always_two = qbd.DPH([1, 0], [[0, 1], [0, 0]])
    assert [bar.get_height() for bar in always_two.plot().axes[0].patches] == [1]
    assert "the interarrival times are constant" in texts(qbd.Queue(always_two, DISCRETE).arrivals.plot())
    assert "always 0" in texts(QUEUES[4].solve().waiting_time.plot())


def test_a_block_matrix_is_typeset_with_rules():
    tex = matrix(np.diag([1e-7, 2.5e9, 3]), "A", blocks=[1, 2]).tex
    assert tex.startswith(r"A = \left(\begin{array}{r|rr} 10^{-7} &  &  \\ \hline  & 2.5{\cdot}10^{9} & 0")
    with pytest.raises(qbd.InvalidModelError, match="do not fill"):
        matrix(np.eye(3), blocks=2)


def test_showing_loads_no_plotting_library():
    code = (
        "import sys, qbdlib as q; queue = q.Queue(q.poisson(1), q.erlang(2, 4)); "
        "queue._repr_markdown_(); queue.solve()._repr_markdown_(); sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_an_svg_does_not_depend_on_the_last_digits_of_its_data():
    def svg(noise):
        figure, ax = new_figure()
        ax.plot([0, 0.3 + noise, 1], [0, 0.123456, 1])
        ax.set_title("0.123456")
        return to_svg(figure)

    assert svg(0) == svg(1e-8) != svg(1e-3)
    assert "scale(0.015625)" in svg(0)
    assert "0.123456" in svg(0)


def test_a_number_near_one_is_not_shown_as_one():
    assert "load 0.99999." in shown(qbd.Queue(qbd.poisson(0.99999), ONE).solve())
    assert "0.9996" in texts(qbd.DPH(1, 0.9996).diagram())


def test_a_wide_lattice_distribution_is_plotted_with_all_its_mass():
    x, y = (10 * qbd.DPH(1, 0.99)).plot().axes[0].lines[0].get_data()
    assert y.min() > 0
    assert y.sum() * (x[1] - x[0]) == pytest.approx(0.999, abs=1e-3)


def test_a_long_state_name_is_shortened_and_a_dense_graph_is_drawn_as_an_image():
    names = "up", "waiting for a repair technician to come"

    def moves(state):
        n, name = state
        return {(n + 1, name): 1, (n - 1, name): 3 * (n > 0), (n, names[name == "up"]): 1}

    assert "0, waiting …ian to come" in texts(qbd.QBD.from_rules((0, "up"), moves, 1).diagram())
    assert qbd.Queue(qbd.DPH(1, 0.7), DISCRETE, math.inf).diagram().axes[0].images

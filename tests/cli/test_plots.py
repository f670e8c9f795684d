from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import matplotlib.image
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from jnbf import (
    Barrier,
    Box,
    Counterexample,
    InputError,
    OpenCondition,
    Problem,
    Region,
    Result,
    Trajectory,
    trace,
)
from jnbf_bridges import examples, load_problem, plots, save_result
from jnbf_bridges.cli import summary
from jnbf_bridges.plots import style


def result_of(size, status="certified", names=None, unsafe=None, **evidence):
    """x' = x / 2, with B = (x0 - 1, the last state - 0.5)."""
    ones = np.ones(size)
    unsafe = unsafe or Box([1.5, *-2 * ones[1:]], 2 * ones)
    problem = Problem(lambda x: x / 2, Box(-2 * ones, 2 * ones), Box(-ones, -ones / 2), unsafe, states=names)
    rows = np.eye(size)[[0, -1]]
    barrier = Barrier.from_graph(trace(lambda x: rows @ x - np.array([1, 0.5]), size), np.eye(2) / 2)
    return Result(status, "", problem, barrier, **evidence)


def colour_near(ax, x, y):
    """The commonest colour of the rendered pixels round a point, which ignores arrows and lines."""
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    column, row = ax.transData.transform((x, y)).astype(int)
    pixels = np.asarray(canvas.buffer_rgba())[::-1][row - 6 : row + 7, column - 6 : column + 7, :3]
    return np.median(pixels, axis=(0, 1)) / 255


def is_shaded(ax, x, y):
    return np.allclose(colour_near(ax, x, y), to_rgb(style.CERTIFIED), atol=0.01)


def lines_named(ax, name):
    return [line.get_xydata() for line in ax.lines if line.get_label().startswith(name)]


def test_the_shade_is_where_every_output_is_at_most_0():
    ax = Figure().add_subplot()
    assert plots.plot_result(result_of(2), ax, legend=False) is ax
    assert [is_shaded(ax, *point) for point in [(0.5, -1.5), (0, 1), (1.25, -1)]] == [True, False, False]
    assert (ax.get_xlim(), ax.get_ylim()) == ((-2, 2), (-2, 2))
    for path in lines_named(ax, "trajectories"):
        assert np.all((path[0] >= -1) & (path[0] <= -0.5))
        np.testing.assert_array_equal(path[1:], path[:-1] / 2)
    assert len(lines_named(ax, "trajectories")) > 1


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("status", ["certified", "unknown", "refuted", "unsafe"])
def test_only_a_certified_result_is_shaded(size, status):
    ax = plots.plot_result(result_of(size, status), legend=False)
    assert is_shaded(ax, -1.6, -1) == (status == "certified")
    assert not is_shaded(ax, 1.25, -1)


def test_a_slice_goes_through_the_chosen_point_and_says_so():
    result = result_of(3, names=["a", "b", "c"])
    below, above = (plots.plot_result(result, through={"c": c}, legend=False) for c in (0.25, 0.75))
    assert (is_shaded(below, 0, 1), is_shaded(above, 0, 1)) == (True, False)
    assert above.get_title().split() == ["slice", "at", "c", "=", "0.75"]
    for mistake in ({"through": {"d": 0}}, {"through": {"c": 3}}, {"through": [0, 0]}, {"states": ("a", 0)}):
        with pytest.raises(InputError):
            plots.plot_result(result, **mistake)


def test_b_is_drawn_along_the_trajectories():
    result = result_of(3)
    states, values = plots.plot_trajectories(result), plots.plot_barrier_values(result)
    pairs = list(zip(lines_named(states, "trajectories"), lines_named(values, "$B_0$"), strict=True))
    assert pairs
    for state, value in pairs:
        np.testing.assert_allclose(value[:, 1], state[:, 1] - 1)


def test_each_position_is_paired_with_its_speed():
    figure = plots.result_figure(Result("unknown", "", load_problem(examples.path("quadrotor"))))
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in figure.axes] == [
        ("x", "vx"),
        ("y", "vy"),
        ("z", "vz"),
    ]


def test_a_where_set_is_drawn_as_itself_and_not_as_its_box():
    disc = Region(Box([1, 1], [2, 2]), lambda x: ((x - 1.5) ** 2).sum(keepdims=True) - 0.16)
    ax = plots.plot_result(result_of(2, unsafe=disc), legend=False)
    assert colour_near(ax, 1.5, 1.5)[2] < 0.6
    assert colour_near(ax, 1.1, 1.1).min() == 1


def test_the_evidence_is_drawn():
    states = np.array([[-1, -1], [0, 1], [2.5, 1]])
    ax = plots.plot_result(result_of(2, "unsafe", trajectory=Trajectory(states, np.empty((2, 0)))))
    np.testing.assert_array_equal(lines_named(ax, "unsafe trajectory"), [states])
    assert ax.get_xlim()[1] > 2.5

    unproved = OpenCondition("decrease", "", 0.9, Box([[0, 1]], [[0.5, 1]]))
    ax = plots.plot_result(result_of(2, "unknown", open_condition=unproved))
    np.testing.assert_array_equal(lines_named(ax, "proof is open"), [[[0.25, 1]]])

    example = Counterexample("decrease", np.array([1.0, 0]), np.empty(0))
    ax = plots.plot_result(result_of(2, "refuted", counterexample=example))
    np.testing.assert_array_equal(lines_named(ax, "counterexample"), [[[1, 0]]])


@pytest.mark.parametrize("size", [1, 3])
def test_names_stay_text(size, tmp_path):
    names = [r"$\nosuch$", "θ_<b>", "$a$"][:size]
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plots.save_figure(plots.result_figure(result_of(size, names=names)), tmp_path / "names.svg")
    texts = {element.text for element in ElementTree.parse(tmp_path / "names.svg").iter()}
    assert set(names) <= texts


def test_a_sweeps_bars_are_its_times():
    base = result_of(1)
    runs = [("certified", 3), ("unknown", 9), ("certified", 5)]
    ax = plots.plot_sweep([replace(base, status=status, seconds={"total": time}) for status, time in runs])
    assert [bar.get_width() for bar in sorted(ax.patches, key=lambda bar: bar.get_y())] == [3, 9, 5]
    assert ax.get_title() == "2 of 3 certified"
    assert lines_named(ax, "median")[0][0, 0] == 4


def test_the_command_writes_each_format_and_keeps_earlier_plots(jnbf):
    save_result(result_of(2), "run")
    for name, mark in [("a.PDF", b"%PDF"), ("deeper/a.svg", b"<svg")]:
        assert jnbf("plot", "run", "--out", name, "--states", "x1,x0").code == 0
        assert mark in Path(name).read_bytes()[:400]
    files = [jnbf("plot", "run", "--json").json["file"] for _ in range(2)]
    assert [Path(file).name for file in files] == ["plot.png", "plot-2.png"]
    assert matplotlib.image.imread(files[0]).std() > 0
    for mistake in (["--states", "x0"], ["--states", "x0,x9"], ["--at", "x0=far"], ["--out", "a.PDF/b.png"]):
        assert jnbf("plot", "run", *mistake).code == 2


def test_the_command_plots_a_sweep_that_has_not_started(jnbf):
    summary.write(summary.Summary(problem_digest="", settings={}, runs=[summary.Run(seed=0)]), Path())
    assert jnbf("plot", ".").code == 0
    assert Path("plot.png").is_file()

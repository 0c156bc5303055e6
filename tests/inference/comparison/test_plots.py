import io

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib.collections import EllipseCollection
from matplotlib.text import Text

from fgraph import FactorGraph, FGraphWarning, ModelError
from fgraph.inference import check_calibration, compare
from fgraph.workflows import (
    plot_beliefs,
    plot_coverage,
    plot_errors,
    plot_forest,
    plot_ranks,
    plot_trace,
)
from tests.inference.comparison.cases import Exact, gaussian, mirrored, sampled, seen_directly

NAME = "a/$x_$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def comparison():
    graph = FactorGraph()
    graph.variable(NAME, dist.Normal(np.zeros(2), 5.0))
    methods = {"two": sampled(mirrored(1), [NAME]), "one": gaussian([3, 4], np.eye(2) / 100, NAME)}
    reference = sampled(mirrored(), [NAME], converged=False)
    with pytest.warns(FGraphWarning):
        return compare(graph, methods, reference, truth={NAME: [3.0, -4.0]})


def texts(figure):
    """What a figure says once it is drawn, which fails on a name that is read as mathematics."""
    figure.savefig(io.BytesIO(), dpi=30)
    return {each.get_text().replace("\\", "") for each in figure.findobj(Text)}


def test_beliefs_are_outlined_over_a_reference_that_is_called_unmixed(comparison):
    figure = plot_beliefs(comparison)
    assert {NAME, "two", "one", "sampler (reference), not mixed"} <= texts(figure)
    two, one = (ax.findobj(EllipseCollection)[0] for ax in figure.axes)
    assert len(two.get_offsets()) == 2 and one.get_offsets().tolist() == [[3, 4]]
    radii = np.concatenate([one.get_widths(), one.get_heights()]) / 2
    np.testing.assert_allclose(radii, 0.1 * np.sqrt(-2 * np.log(0.05)))


def test_a_scalars_beliefs_are_histograms():
    graph = FactorGraph()
    graph.variable("s", dist.Normal(np.zeros(1), 1.0))
    result = compare(graph, [gaussian([9.0], [[1.0]], "s")], gaussian([0.0], [[1.0]], "s"))
    low, high = plot_beliefs(result).axes[0].get_xlim()
    assert low < -2 < 11 < high


@pytest.mark.arviz
def test_forest_and_trace_plots_name_each_entry(comparison):
    entries = {f"{NAME}[0]", f"{NAME}[1]"}
    assert entries | {"two", "one"} <= texts(plot_forest(comparison))
    assert entries <= texts(plot_trace(comparison.reference))


def test_error_and_coverage_curves_show_the_scores(comparison):
    assert plot_errors(comparison).lines[2].get_xdata().max() == pytest.approx(8.0)
    assert not plot_coverage(comparison).lines[3].get_ydata().any()


def test_overconfidence_shows_in_ranks_and_coverage():
    check = check_calibration(seen_directly(), Exact(spread=0.3), runs=40)
    assert np.interp(0.9, *plot_coverage(check).lines[1].get_data()) < 0.4
    gaps = np.mean([line.get_ydata() for line in plot_ranks(check).lines], axis=0)
    assert gaps[10] > 0.15


def test_what_cannot_be_drawn_is_named(comparison):
    bare = compare(seen_directly(), [Exact()], None)
    for draw, message in [
        (lambda: plot_beliefs(bare), "no reference"),
        (lambda: plot_errors(bare), "needs true values"),
        (lambda: plot_trace(bare.posteriors["exact"]), "a sampler's posterior"),
        (lambda: plot_beliefs(comparison, "y"), "unknown variable 'y'"),
        (lambda: plot_beliefs(comparison, methods=["three"]), "'two', 'one'"),
        (lambda: plot_beliefs(comparison, entries=(0, 2)), "two of 0 to 1"),
    ]:
        with pytest.raises(ModelError, match=message):
            draw()

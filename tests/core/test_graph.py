import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from fgraph import FactorGraph, FGraphWarning, LearnedNoise, Measurement, ModelError

UNIT = dist.Normal(0.0, 1.0)


def gap(a, b):
    return jnp.linalg.norm(a - b)


@pytest.fixture
def graph():
    graph = FactorGraph()
    graph.constant("a", [0.0, 0.0])
    graph.variable("x", dist.Normal(np.zeros(2), 3.0))
    return graph


def test_log_density_is_the_sum_of_priors_and_factors(graph):
    scale = graph.variable("scale", dist.Gamma(2.0, 1.0))
    graph.observe(gap, "x", "a", value=5.5, noise=dist.StudentT(3.0, 0.0, 0.5))
    graph.observe(lambda x, s: s * x, "x", scale, value=[1.0, 2.0], noise=UNIT)
    graph.observe(gap, "x", "a", value=4.0, noise=LearnedNoise(lambda s: dist.Normal(0, s), scale))
    graph.factor(lambda x: -0.01 * x[0] ** 2, "x")
    expected = (
        stats.norm.logpdf([3, 4], 0, 3).sum()
        + stats.gamma.logpdf(0.7, 2)
        + stats.t.logpdf(0.5, 3, 0, 0.5)
        + stats.norm.logpdf([1 - 2.1, 2 - 2.8]).sum()
        + stats.norm.logpdf(-1, 0, 0.7)
        - 0.09
    )
    assert graph.log_density({"x": [3.0, 4.0], scale: 0.7}) == pytest.approx(expected, abs=1e-12)
    assert graph.log_density({"x": [3.0, 4.0], scale: -1.0}) == -np.inf


@pytest.mark.parametrize(
    ("prior", "value", "expected"),
    [
        (UNIT.expand([3, 2]), np.ones((3, 2)), 6 * stats.norm.logpdf(1)),
        (dist.Uniform(np.zeros(2), 2.0).expand([3, 2]), np.ones((3, 2)), 6 * np.log(0.5)),
        (dist.Laplace(np.arange(3.0), 1.0), np.ones(3), stats.laplace.logpdf([1, 0, -1]).sum()),
        (
            dist.MultivariateNormal(np.zeros((3, 2)), np.array([[2.0, 1.0], [1.0, 2.0]])),
            np.ones((3, 2)),
            3 * stats.multivariate_normal.logpdf([1, 1], cov=[[2, 1], [1, 2]]),
        ),
        (dist.LogNormal(np.zeros(3), 1.0), np.full(3, 2.0), 3 * stats.lognorm.logpdf(2, 1)),
        (
            dist.TruncatedNormal(np.zeros(3), 1.0, low=0.0),
            np.ones(3),
            3 * stats.halfnorm.logpdf(1),
        ),
        (dist.Normal(np.zeros((3, 2)), 1.0).to_event(1), np.ones((3, 2)), 6 * stats.norm.logpdf(1)),
    ],
)
def test_an_array_of_variables_takes_a_row_of_any_prior_each(prior, value, expected):
    graph = FactorGraph()
    names = graph.variables("p", prior).names
    assert graph.log_density(dict(zip(names, value, strict=True))) == pytest.approx(expected)
    assert np.isfinite(graph.flatten().prior_cov).all()


def test_the_array_form_equals_a_loop():
    rng = np.random.default_rng(0)
    first, second, sd = [0, 1, 2, 0], [1, 2, 3, 3], rng.uniform(1, 2, 4)
    values, at = rng.uniform(1, 5, 4), {f"p[{i}]": rng.normal(size=2) for i in range(4)}
    at_once, looped = FactorGraph(), FactorGraph()
    p = at_once.variables("p", UNIT.expand([4, 2]))
    at_once.observe(gap, p[first], p[second], value=values, noise=dist.Normal(0.0, sd))
    q = [looped.variable(name, UNIT.expand([2])) for name in at]
    for i, j, value, each in zip(first, second, values, sd, strict=True):
        looped.observe(gap, q[i], q[j], value=value, noise=dist.Normal(0.0, each))
    assert at_once.log_density(at) == pytest.approx(looped.log_density(at), abs=1e-12)


def test_lambdas_of_one_body_share_one_group_and_keep_their_captured_values(graph):
    for k in range(300):
        graph.observe(lambda x: k * x[0], "x", value=1.0, noise=UNIT)  # noqa: B023
    assert len(graph.flatten().arrays.factors) == 1
    expected = stats.norm.logpdf(1 - 0.01 * np.arange(300)).sum()
    expected += stats.norm.logpdf([0.01, 0], 0, 3).sum()
    assert graph.log_density({"x": [0.01, 0.0]}) == pytest.approx(expected)


def test_too_many_kinds_of_factor_get_a_message_that_shows_the_way(graph):
    for power in range(2, 70):
        graph.factor(lambda x, power=power: -(x[0] ** power), "x")
    with pytest.raises(ModelError, match="data="):
        graph.flatten()


@pytest.mark.parametrize(
    ("function", "abilities"),
    [
        (gap, {"radial", "of_difference"}),
        (lambda a, b: -20 * jnp.log10(gap(a, b)), {"radial", "of_difference"}),
        (lambda a, b: (a - b)[0], {"linear", "of_difference"}),
        (lambda a, b: a[0] + 2 * b[1], {"linear"}),
        (lambda a, b: jnp.abs(a - b).sum(), {"of_difference"}),
        (lambda a, b: a @ b, set()),
    ],
)
def test_a_plain_functions_abilities_are_found(graph, function, abilities):
    graph.observe(function, "x", "a", value=1.0, noise=UNIT)
    kind = graph.flatten().arrays.factors[0].kind
    assert {each for each in ("radial", "of_difference", "linear") if vars(kind)[each]} == abilities


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda g: g.variable("x", UNIT), "duplicate name 'x'"),
        (lambda g: g.constants(["c", "c"], np.zeros((2, 2))), "duplicate name 'c'"),
        (lambda g: g.variable("k", dist.Poisson(1.0)), "continuous"),
        (lambda g: g.variable("k", 3.0), "NumPyro distribution"),
        (lambda g: g.constant("c", [0.0, np.nan]), "constant 'c' is not finite"),
        (lambda g: g.observe(gap, "x", "aa", value=1.0, noise=UNIT), "unknown variable 'aa'"),
        (lambda g: g.observe(gap, "x", "a", value=np.inf, noise=UNIT), r"gap\(x, a\).*not finite"),
        (lambda g: g.observe(gap, "x", "a", value=[1, 2], noise=UNIT), r"gap\(x, a\).*shape"),
        (lambda g: g.observe(gap, "x", "a", value=1, noise=UNIT.expand([3])), "does not fit"),
        (lambda g: g.observe(gap, "x", "x", value=1.0, noise=UNIT), "'x' twice"),
        (lambda g: g.observe(gap, "x", value=1.0, noise=UNIT), r"gap\(x\) fails"),
        (lambda g: g.factor(lambda x: x, "x"), "one number"),
        (lambda g: g.factor(lambda x: x[0] if x[0] > 0 else 0.0, "x"), "jnp.where"),
        (lambda g: g.factor(gap, "x", FactorGraph().constant("a", [0, 0])), "another graph"),
        (lambda g: g.log_density({}), "no value is given for 'x'"),
    ],
)
def test_mistakes_are_named_at_declaration(graph, mistake, message):
    with pytest.raises(ModelError, match=message):
        mistake(graph)
    assert repr(graph) == "FactorGraph(variables=1, constants=1, factors=0)"


def test_float32_that_cannot_hold_a_coordinate_is_warned_about(graph):
    with pytest.warns(FGraphWarning, match="float32"):
        graph.constant("far", np.array([412345.67, 5572094.12], dtype=np.float32))
    with warnings.catch_warnings(action="error"):
        graph.constant("near", np.array([1.5, 2.5], dtype=np.float32))


def test_the_users_precision_is_left_alone(graph):
    graph.observe(gap, "x", "a", value=1.0, noise=UNIT)
    graph.log_density({"x": [1.0, 1.0]})
    assert not jax.config.jax_enable_x64


def test_views_of_the_graph(graph):
    graph.observe(gap, "x", "a", value=1.0, noise=UNIT, name="<b>")
    view = graph.to_networkx()
    assert dict(view.nodes(data="kind")) == {"a": "constant", "x": "variable", 0: "factor"}
    assert set(view[0]) == {"a", "x"}
    assert "&lt;b&gt;" in graph._repr_html_()
    assert {text.get_text() for text in graph.draw().texts} == {"a", "x", "<b>"}
    plt.close("all")


def test_handles_and_measurements_have_useful_reprs(graph):
    p = graph.variables("p", UNIT.expand([1000, 2]))
    assert repr(p[3]) == "Variable(name='p[3]', shape=(2,))"
    assert repr(p) == "VariableArray(1,000 of shape (2,): 'p[0]', 'p[1]', 'p[2]', 'p[3]', ...)"
    assert repr(Measurement(gap)) == "Measurement(gap)"
    assert "<td>1,000</td>" in graph._repr_html_()


def test_a_graph_too_large_to_draw_says_so(graph):
    graph.variables("p", UNIT.expand([5000]))
    with pytest.raises(ModelError, match="too many to draw"):
        graph.draw()


def test_a_function_that_returns_nan_is_named_with_its_arguments(graph):
    graph.observe(gap, "x", "a", value=1.0, noise=UNIT)
    graph.observe(jnp.log, "x", value=[1.0, 1.0], noise=UNIT)
    with pytest.raises(ModelError, match=r"factor 1, log\(x\) returns NaN.* x = \[-1., +2.\]"):
        graph.log_density({"x": [-1.0, 2.0]})


def test_an_array_from_row_numbers():
    graph = FactorGraph()
    graph.constants("a", np.eye(2))
    graph.variable("x", dist.Normal(np.zeros(2), 1.0))
    graph.constant("scale", 1.0)
    assert graph.at_rows(np.array([2, 0])).names == ["x", "a[0]"]
    for rows, cause in [([0, 3], "one shape"), ([4], "from 0 to 3"), ([-1], "from 0 to 3")]:
        with pytest.raises(ModelError, match=cause):
            graph.at_rows(np.array(rows))

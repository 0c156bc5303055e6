"""What the commands compile, and what they keep of it."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

from fgraph import FactorGraph
from fgraph.factors import gives_nan
from fgraph.numerics.compiling import quick_jit, stored_in
from fgraph.workflows.cli.programs import kept_program


@partial(quick_jit, static_argnames="power")
def raised(x, power):
    return x**power


class Unit:
    size = 2.0


@partial(quick_jit, static_argnums=0)
def scaled(unit, x):
    return unit.size * x


@pytest.fixture
def anew(tmp_path):
    """Call it as a new process would: with nothing but the folder."""

    def call(function, *arguments, **named):
        with stored_in(partial(kept_program, tmp_path)):
            return function(*arguments, **named)

    return call


def test_a_program_is_kept_for_each_shape_type_and_static_value(anew, tmp_path):
    for _ in range(2):
        assert anew(raised, np.float32([2, 3]), power=2).tolist() == [4, 9]
        assert anew(raised, np.float32([2, 3]), 3).tolist() == [8, 27]
        assert anew(raised, np.float32([2]), power=2).tolist() == [4]
        with jax.enable_x64():
            assert anew(raised, np.float64([2]), power=2).dtype == np.float64
        assert len(list(tmp_path.iterdir())) == 4


def test_a_kept_program_is_not_built_and_a_damaged_one_is(tmp_path):
    built = []

    def build():
        built.append(True)
        return jax.jit(jnp.linalg.inv).lower(np.eye(2, dtype=np.float32))

    def run():
        program = kept_program(tmp_path, "inverse", 1, jax.tree.structure(((0,), {})), build)
        return program(np.diag(np.float32([2, 4])))[1, 1]

    assert (run(), run(), len(built)) == (0.25, 0.25, 1)
    (path,) = tmp_path.iterdir()
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert (run(), run(), len(built)) == (0.25, 0.25, 2)


def test_functions_that_differ_in_a_constant_or_a_step_have_programs_of_their_own(anew):
    def is_broken(function):
        graph = FactorGraph()
        x = graph.variable("x", dist.Normal(0.0, 1.0))
        graph.observe(function, x, value=0.0, noise=dist.Normal(0.0, 1.0))
        flat = graph.flatten()
        with jax.enable_x64():
            return bool(anew(gives_nan, flat.arrays, flat.prior_mean)[0][0])

    functions = lambda x: jnp.log(x + 1), lambda x: jnp.log(x + -1), lambda x: jnp.exp(x + -1)
    assert list(map(is_broken, functions)) == [False, True, False]


def test_a_program_with_code_from_elsewhere_is_not_kept(anew, tmp_path):
    assert anew(scaled, Unit(), 3.0) == 6.0
    assert anew(quick_jit(lambda x: x + 1), 3.0) == 4.0
    assert not list(tmp_path.iterdir())


def test_compiled_code_may_call_it(anew):
    assert anew(jax.grad(lambda x: raised(x, 2) + raised(2.0, 3)), 3.0) == 6.0


SOLVING = """
import numpy as np
from fgraph.inference.linear.linearization import information_of
from fgraph.workflows.cli.cache import compile_cache
with compile_cache():
    print(information_of(np.ones((1, 8)), 2 * np.eye(8)[None])[0, 0, 0].round(3))
"""


@pytest.mark.slow
def test_a_program_that_calls_lapack_runs_when_kept_anew_under_another_name(python):
    outcomes = [python("-c", SOLVING, JAX_LOG_COMPILES=each) for each in ("false", "0", "0")]
    assert outcomes == [(0, "0.5\n", "")] * 3


COUNTING = """
import sys
import jax
from fgraph.workflows.cli import main

events = []
jax.monitoring.register_event_listener(events.append)
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
try:
    main(sys.argv[1:])
finally:
    count = lambda name: sum(each.endswith(name) for each in events)
    print("count:", count("backend_compile_duration") - count("cache_hits"))
    print("count:", count("jaxpr_to_mlir_module_duration"))
    print("heavy:", *{"scipy.stats", "matplotlib", "xarray", "networkx"} & sys.modules.keys())
"""
ANCHORS = {"A": (0, 0), "B": (10, 0), "C": (0, 8), "D": (10, 8)}


@pytest.mark.slow
@pytest.mark.parametrize(("command", "most", "single"), [("locate", 34, 15), ("track", 12, 5)])
def test_a_first_run_compiles_little_and_a_longer_log_nothing(
    python, tmp_path, command, most, single
):
    rng, times = np.random.default_rng(0), np.arange(600) / 20
    places = np.array([4.0, 3.0]) + (command == "track") * np.c_[np.sin(times / 3), times / 20]
    heard = np.resize(list(ANCHORS), len(times))
    ranges = np.linalg.norm(places - [ANCHORS[each] for each in heard], axis=1)
    log = pd.DataFrame({"time": times, "a": "t", "b": heard, "range": rng.normal(ranges, 0.05)})
    pd.DataFrame(ANCHORS, ["x", "y"]).T.to_csv(tmp_path / "anchors.csv", index_label="id")
    counts = []
    for rows in (450, 600):
        log[:rows].to_csv(tmp_path / "log.csv", index=False)
        code, out, err = python("-c", COUNTING, command, "log.csv", "--anchors", "anchors.csv")
        assert code == 0, err
        assert out.endswith("heavy:\n")
        counts.append([int(each) for each in re.findall(r"count: (\d+)", out)])
    (compiled, lowered), (compiled_again, lowered_again) = counts
    assert 0 < compiled <= most
    assert compiled_again == 0
    # What is lowered again are single operations, as NumPyro runs to check a prior.
    assert lowered_again <= single < lowered

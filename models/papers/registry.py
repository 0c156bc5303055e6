"""Simulators by name. A simulator is a function of a seed and of keyword parameters."""

import inspect
import math
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, TypeAlias, get_args

import numpy as np

from fgraph.errors import ModelError
from fgraph.models.papers.garcia import garcia_scenario
from fgraph.models.papers.meyer import meyer_scenario
from fgraph.models.papers.savic import savic_scenario
from fgraph.models.papers.van_de_velde import van_de_velde_scenario
from fgraph.models.scenarios import cooperative_scenario

Simulator: TypeAlias = Callable[..., Any]

SCENARIOS: dict[str, Simulator] = {
    "cooperative": cooperative_scenario,
    "garcia": garcia_scenario,
    "meyer": meyer_scenario,
    "savic": savic_scenario,
    "van-de-velde": van_de_velde_scenario,
}
_KINDS = {
    bool: "true or false",
    int: "a whole number from 0 up",
    float: "a number from 0 up",
    np.ndarray: "an array of positions",
}


def simulator(scenario: str | Simulator) -> Simulator:
    """The simulator for a name; a function is returned as it is."""
    if callable(scenario):
        return scenario
    if not isinstance(scenario, str):
        raise ModelError(f"a scenario is a name or a function of a seed, not {scenario!r}")
    if scenario.lower() not in SCENARIOS:
        raise ModelError(f"unknown scenario {scenario!r}; choose from {', '.join(SCENARIOS)}")
    return SCENARIOS[scenario.lower()]


def parameters_of(simulate: Simulator) -> dict[str, inspect.Parameter]:
    """Those after the seed."""
    return dict(list(inspect.signature(simulate).parameters.items())[1:])


def takes(simulate: Simulator, name: str) -> bool:
    known = parameters_of(simulate)
    return name in known or any(each.kind is each.VAR_KEYWORD for each in known.values())


def check_parameters(label: str, simulate: Simulator, values: Mapping[str, Any]) -> None:
    """Refuse what a simulator does not take, and for a built-in one a value of the wrong kind."""
    known = parameters_of(simulate)
    for name, value in values.items():
        if not takes(simulate, name):
            raise ModelError(
                f"{label} has no parameter {name!r}; it has {', '.join(known) or 'none'}"
            )
        if simulate in SCENARIOS.values():
            kinds = get_args(known[name].annotation) or (known[name].annotation,)
            if kinds[0] in _KINDS and not any(_is_a(kind, value) for kind in kinds):
                raise ModelError(f"{label}: {name} must be {_KINDS[kinds[0]]}, not {value!r}")
    try:
        inspect.signature(simulate).bind(0, **values)
    except TypeError as error:
        raise ModelError(f"cannot call {label} with a seed and its parameters: {error}") from None


def _is_a(kind: type, value: Any) -> bool:
    if kind is bool:
        return isinstance(value, Integral | np.bool_) and value in (0, 1)
    if kind in (int, float):
        return isinstance(value, Integral if kind is int else Real) and 0 <= float(value) < math.inf
    return np.shape(value)[1:] == (2,) if kind is np.ndarray else isinstance(value, kind)

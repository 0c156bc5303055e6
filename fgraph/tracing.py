"""Users' functions as programs that compare equal when they compute the same thing.

A loop that makes a lambda for each factor makes thousands of distinct Python objects. Tracing
each one at its declaration fixes the values that it has captured, and shows that all of them are
one computation on different numbers, which can then run under one `vmap`.

JAX changes its jaxprs between versions, so no other module reads them.
"""

import hashlib
import pickle
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend import core

from fgraph.errors import ModelError
from fgraph.numerics.precision import in_float64
from fgraph.pickling import UnpicklableError


@dataclass(frozen=True)
class Trace:
    """A function traced at fixed shapes. Equal traces differ in their `numbers` alone."""

    structure: "_Structure"
    output_shapes: tuple[tuple[int, ...], ...]
    numbers: tuple[np.ndarray, ...] = field(compare=False)

    def fingerprint(self) -> str:
        """Equal in every process for equal traces, unless they hold objects such as callbacks."""
        if " at 0x" in (text := repr((self.structure.parts, self.output_shapes))):
            raise UnpicklableError("the trace holds an object of this process")
        return text


@dataclass(frozen=True)
class Program:
    """A trace with some of its numbers fixed. The others follow the arguments in each call."""

    trace: Trace = field(repr=False)
    varying: tuple[int, ...]
    fixed_bytes: tuple[bytes, ...] = field(repr=False)

    def __call__(self, *arguments: jax.Array) -> list[jax.Array]:
        count = len(arguments) - len(self.varying)
        numbers: list[Any] = list(self.trace.numbers)
        for position, number in zip(self.varying, arguments[count:], strict=True):
            numbers[position] = number
        return jax.core.eval_jaxpr(self.trace.structure.jaxpr, (), *numbers, *arguments[:count])


@dataclass(frozen=True)
class Snapshot:
    """A function of one result, with all that it has captured fixed."""

    program: Program

    @classmethod
    def of(cls, traced: Trace) -> "Snapshot":
        return cls(merge([traced])[0])

    def __call__(self, *arguments: jax.Array) -> jax.Array:
        return self.program(*arguments)[0]


@in_float64
def trace(function: Callable[..., Any], arguments: Sequence[jax.ShapeDtypeStruct]) -> Trace:
    """Trace `function`, turning the constants that it uses into leading inputs."""
    # The wrapper defeats JAX's cache, which would miss a change to a captured value.
    closed = jax.make_jaxpr(lambda *values: function(*values))(*arguments)
    body = _body(closed)
    inputs, numbers = list(body.constvars), [np.array(each) for each in closed.consts]

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return atom
        aval: Any = atom.aval
        numbers.append(np.array(atom.val, dtype=aval.dtype))
        inputs.append(core.Var(aval))
        return inputs[-1]

    steps = [eqn.replace(invars=list(map(lifted, eqn.invars))) for eqn in body.eqns]
    outputs = list(map(lifted, body.outvars))
    inputs += body.invars
    names = body.debug_info._replace(arg_names=("",) * len(inputs))
    jaxpr = core.Jaxpr((), inputs, outputs, steps, body.effects, names)
    shapes = tuple(aval.shape for aval in closed.out_avals)
    return Trace(_Structure(jaxpr, function, arguments), shapes, tuple(numbers))


def merge(traces: Sequence[Trace]) -> tuple[Program, list[list[np.ndarray]]]:
    """One program for equal traces, and for each trace the numbers that set it apart."""
    first = traces[0]
    distinct = {id(each): each for each in traces}.values()
    as_bytes = [number.tobytes() for number in first.numbers]
    varying = tuple(
        position
        for position, expected in enumerate(as_bytes)
        if any(each.numbers[position].tobytes() != expected for each in distinct)
    )
    fixed = tuple(each for position, each in enumerate(as_bytes) if position not in varying)
    own_numbers = [[each.numbers[position] for position in varying] for each in traces]
    return Program(first, varying, fixed), own_numbers


class _Structure:
    """A jaxpr without its numbers, hashed once: it is looked up at every call of compiled code.

    A jaxpr cannot be pickled, so its function is, and is traced again on loading.
    """

    def __init__(self, jaxpr: Any, function: Any, arguments: Sequence[Any]) -> None:
        self.jaxpr, self._function, self._arguments = jaxpr, function, arguments
        self.parts = _structure(jaxpr)
        self._hash = hash(self.parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Structure) and self.parts == other.parts)

    def __deepcopy__(self, memo: object) -> "_Structure":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            pickle.dumps(self._function)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise UnpicklableError(
                f"cannot pickle {self._function}: a lambda or a local function cannot be imported. "
                "Define it with def at the top level of a module, and pass what it captures as "
                f"data= ({error})"
            ) from None
        arguments = [(each.shape, each.dtype) for each in self._arguments]
        return _traced_again, (self._function, arguments, _digest(self.jaxpr))


def _traced_again(function: Any, arguments: Sequence[Any], digest: str) -> _Structure:
    structure = trace(function, [jax.ShapeDtypeStruct(*each) for each in arguments]).structure
    if _digest(structure.jaxpr) != digest:
        raise ModelError(
            f"cannot unpickle {function}: its function, or JAX, has changed since it was declared"
        )
    return structure


def _digest(jaxpr: Any) -> str:
    """Of the steps' names and shapes, which unlike their parameters are alike in every process."""
    steps = [(eqn.primitive.name, [x.aval.shape for x in eqn.outvars]) for eqn in jaxpr.eqns]
    return hashlib.sha256(repr((len(jaxpr.invars), steps)).encode()).hexdigest()


def _body(closed: Any) -> Any:
    """Older JAX wraps a jaxpr to give it constants; in newer JAX it holds them itself."""
    return closed if isinstance(closed, core.Jaxpr) else closed.jaxpr


def _structure(jaxpr: Any) -> Hashable:
    order: dict[Any, int] = {}

    def atom(value: Any) -> Hashable:
        if isinstance(value, core.Literal):
            return _parameter(np.asarray(value.val))
        return order.setdefault(value, len(order)), value.aval.shape, str(value.aval.dtype)

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    steps = tuple(
        (
            eqn.primitive.name,
            tuple(map(atom, [*eqn.invars, *eqn.outvars])),
            tuple((name, _parameter(value)) for name, value in sorted(eqn.params.items())),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, steps, tuple(map(atom, jaxpr.outvars))


def _parameter(value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        constants = tuple(_parameter(np.asarray(each)) for each in getattr(value, "consts", ()))
        return _structure(_body(value)), constants
    if isinstance(value, np.ndarray):
        return value.shape, str(value.dtype), value.tobytes()
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if hasattr(value, "call_wrapped"):
        # A custom derivative is made anew in each trace; the function that it belongs to is
        # compared beside it, and where it was written tells two such rules apart.
        return value.debug_info.func_src_info
    return value if isinstance(value, Hashable) else repr(value)

"""A posterior as ArviZ's data: xarray Datasets, wrapped as ArviZ 0.23 or 1.x wants them."""

import importlib
import math
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import xarray as xr

from fgraph.errors import FGraphWarning
from fgraph.factors import Factors
from fgraph.flat import FlatGraph
from fgraph.marginals import Marginals
from fgraph.numerics.precision import in_float64
from fgraph.simulation import adds_its_noise, draw_values
from fgraph.variables import Shape

SAMPLE = ("chain", "draw")
_MOST_POINTWISE_BYTES = 1e9
_MEMBER = re.compile(r"(.+)\[(0|[1-9][0-9]*)\]", re.DOTALL)
# What ArviZ, netCDF or this file use for themselves, and what no netCDF name may hold.
_RESERVED = re.compile(
    r"chain|draw|sample|__sample__|\.\.?|(named|entry_of|axis)(_\d+)*(_as)?|.*_row"
    r"|.*[/\x00-\x1f].*",
    re.DOTALL,
)


def arviz_module() -> Any:
    """ArviZ, loaded when it is first needed, and untyped since its two versions differ."""
    return importlib.import_module("arviz")


def is_arviz_1() -> bool:
    return not version("arviz").startswith("0.")


def to_arviz(
    posterior: Marginals, rows: Sequence[int], draws: int, seed: int, pointwise: bool | None
) -> Any:
    groups = {"posterior": _posterior_dataset(posterior, rows, draws, seed)}
    stored, flat = posterior.draws, posterior.graph
    if stored and stored.joint and stored.stats:
        stats = {name: (SAMPLE, np.array(each)) for name, each in stored.stats.items()}
        groups["sample_stats"] = _dataset(stats, {})
    if flat is not None:
        if pointwise is None:
            pointwise = _pointwise_fits(posterior, flat)
        groups |= _measurement_groups(posterior, flat, seed, pointwise)
    elif (loss := vars(posterior).get("graph_loss")) and pointwise is not False:
        lack = "this posterior was pickled without its graph, so the measurements are left out"
        warnings.warn(f"{lack}: {loss}", FGraphWarning, stacklevel=3)
    return wrapped(groups)


def wrapped(groups: dict[str, xr.Dataset]) -> Any:
    if is_arviz_1():
        return xr.DataTree.from_dict(groups)
    return arviz_module().InferenceData(**groups)


def _posterior_dataset(
    posterior: Marginals, rows: Sequence[int], draws: int, seed: int
) -> xr.Dataset:
    """An array for each variable or array of variables, and `named` for the awkward names."""
    joint = has_joint_draws(posterior)

    def values_of(row: int) -> np.ndarray:
        if not joint:
            return posterior.sample(posterior.names[row], draws, seed=seed)[None]
        assert posterior.draws is not None
        own, shape = posterior.draws.values[:, :, row], posterior.shapes[row]
        kind = int if posterior.names[row] in posterior.discrete else float
        return np.array(own[..., : math.prod(shape)], kind).reshape(*own.shape[:2], *shape)

    arrays: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    for name, (dim, members) in _arrangement(posterior, rows).items():
        values = [_near_mean(posterior, row, values_of(row)) for row in members.values()]
        entries = _dims(values[0].shape[2:])
        if dim is None:
            arrays[name] = (SAMPLE + entries, values[0])
        else:
            arrays[name] = ((*SAMPLE, dim, *entries), np.stack(values, axis=2))
            coords[dim] = list(members)
    return _dataset(arrays, coords).assign_attrs(
        inference_library="fgraph",
        method=posterior.diagnostics.method,
        converged=int(posterior.diagnostics.converged),
        joint_draws=int(joint),
    )


def _near_mean(posterior: Marginals, row: int, values: np.ndarray) -> np.ndarray:
    """ArviZ takes means on the line, so a rotation comes on the turn nearest its mean."""
    if (space := posterior.spaces.get(posterior.names[row])) is None:
        return values
    vectors, mean = values.reshape(*values.shape[:2], -1).copy(), posterior.means[row]
    rotation = space.rotation(vectors)
    other = rotation * (1 - 2 * np.pi / (np.linalg.norm(rotation, axis=-1, keepdims=True) + 1e-300))
    gaps = [
        np.linalg.norm(x - space.rotation(mean), axis=-1, keepdims=True) for x in (rotation, other)
    ]
    rotation[:] = np.where(gaps[0] <= gaps[1], rotation, other)
    return vectors.reshape(values.shape)


def has_joint_draws(posterior: Marginals) -> bool:
    draws = posterior.draws
    return draws is not None and draws.joint and len(draws.rows) == len(posterior.names)


def _pointwise_fits(posterior: Marginals, flat: FlatGraph) -> bool:
    if posterior.draws is None or not has_joint_draws(posterior):
        return False
    measured = (group for group in flat.arrays.factors if group.kind.is_observed)
    each_draw = sum(len(group.value) + group.value.size for group in measured)
    size = 8 * each_draw * math.prod(posterior.draws.values.shape[:2])
    if size > _MOST_POINTWISE_BYTES:
        warnings.warn(
            f"the log likelihoods and predictive draws would take {size / 1e9:.2g} GB, and are "
            "left out; pointwise=True adds them",
            FGraphWarning,
            stacklevel=4,
        )
    return size <= _MOST_POINTWISE_BYTES


def _arrangement(
    posterior: Marginals, rows: Sequence[int]
) -> dict[str, tuple[str | None, dict[Any, int]]]:
    """For each array: the dimension that runs over its variables, if any, and their rows."""
    names, shapes = posterior.names, posterior.shapes
    members = {row: _MEMBER.fullmatch(names[row]) for row in rows}
    family_shapes = defaultdict(set)
    for row, member in members.items():
        if member:
            family_shapes[member[1]].add(shapes[row])
    taken, awkward_shapes = set(names), []
    arrays: dict[str, tuple[str | None, dict[Any, int]]] = {}
    for row, member in members.items():
        name = member[1] if member else ""
        if member and len(family_shapes[name]) == 1 and name not in taken and _is_plain(name):
            arrays.setdefault(name, (f"{name}_row", {}))[1][int(member[2])] = row
        elif _is_plain(names[row]):
            arrays[names[row]] = (None, {names[row]: row})
        else:
            if shapes[row] not in awkward_shapes:
                awkward_shapes.append(shapes[row])
            name = _numbered("named", awkward_shapes.index(shapes[row]))
            arrays.setdefault(name, (f"{name}_as", {}))[1][names[row]] = row
    return arrays


def _is_plain(name: str) -> bool:
    return not _RESERVED.fullmatch(name)


def _numbered(name: str, earlier: int) -> str:
    return f"{name}_{earlier + 1}" if earlier else name


def _dims(shape: Shape) -> tuple[str, ...]:
    if len(shape) == 1:
        return (f"entry_of_{shape[0]}",)
    return tuple(f"axis_{axis}_{size}" for axis, size in enumerate(shape))


def _dataset(arrays: Mapping[str, Any], coords: Mapping[str, Any]) -> xr.Dataset:
    sizes = {
        dim: size
        for dims, values in arrays.values()
        for dim, size in zip(dims, values.shape, strict=True)
    }
    return xr.Dataset(
        arrays, {dim: coords.get(dim, np.arange(size)) for dim, size in sizes.items()}
    )


@in_float64
def _measurement_groups(
    posterior: Marginals, flat: FlatGraph, seed: int, pointwise: bool
) -> dict[str, xr.Dataset]:
    """An array for each measurement function, its factors in the order of declaration."""
    parts = _parts(posterior, flat, seed, pointwise and has_joint_draws(posterior))
    _warn_of_omissions(flat, parts)
    arrays: dict[str, dict[str, Any]] = defaultdict(dict)
    coords = {}
    for name, members in _by_function(flat).items():
        dim, shape = f"{name}_of", flat.arrays.factors[next(iter(members))].kind.value_shape
        order = np.argsort(
            np.concatenate([flat.factor_numbers(g)[own] for g, own in members.items()])
        )
        coords[dim] = _labels(flat, members, order)
        for kind, by_group in parts.items():
            if by_group.keys() >= members.keys():
                before = () if kind == "observed_data" else SAMPLE
                after = () if kind == "log_likelihood" else _dims(shape)
                chosen = [by_group[g].take(own, len(before)) for g, own in members.items()]
                joined = np.concatenate(chosen, len(before)).take(order, len(before))
                arrays[kind][name] = ((*before, dim, *after), joined)
    return {kind: _dataset(each, coords) for kind, each in arrays.items()}


def _warn_of_omissions(flat: FlatGraph, parts: Mapping[str, Mapping[int, np.ndarray]]) -> None:
    if "log_likelihood" not in parts:
        return
    for index, group in enumerate(flat.arrays.factors):
        if group.kind.is_bare_potential:
            lack = (
                "log_likelihood, and so of loo and waic: a log potential has no measured value. "
                "If it is a likelihood, declare it with observe, without noise="
            )
        elif group.kind.likelihood and index not in parts.get("posterior_predictive", ()):
            lack = "posterior_predictive: its values cannot be drawn"
        else:
            continue
        what = flat.describe_some(index, range(len(flat.factor_numbers(index))))
        warnings.warn(f"{what} is left out of {lack}", FGraphWarning, stacklevel=6)


def _parts(
    posterior: Marginals, flat: FlatGraph, seed: int, pointwise: bool
) -> dict[str, dict[int, np.ndarray]]:
    """For each of ArviZ's groups, the array of each group of measurements."""
    parts: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
    for index, group in enumerate(flat.arrays.factors):
        if not group.kind.is_observed:
            continue
        shape = (len(group.active), *group.kind.value_shape)
        parts["observed_data"][index] = np.asarray(group.value).reshape(shape)
        if not pointwise:
            continue
        assert posterior.draws is not None
        sample, entries = posterior.draws.values.shape[:2], posterior.draws.values.shape[2:]
        tables = np.tile(flat.prior_mean, (math.prod(sample), 1, 1))
        tables[:, flat.free] = posterior.draws.values.reshape(-1, *entries)
        likelihood = np.asarray(_log_likelihoods(group, tables))
        parts["log_likelihood"][index] = likelihood.reshape(*sample, -1)
        if group.kind.residual is None or adds_its_noise(group, tables[0]):
            try:
                drawn = _predictions(group, tables, jax.random.fold_in(jax.random.key(seed), index))
            except NotImplementedError:  # a user's noise that has a density alone
                continue
            parts["posterior_predictive"][index] = np.asarray(drawn).reshape(sample + shape)
    return parts


@jax.jit
def _log_likelihoods(group: Factors, tables: jax.Array) -> jax.Array:
    return jax.vmap(lambda table: jax.vmap(Factors.log_density)(group, group.gather(table)))(tables)


@jax.jit
def _predictions(group: Factors, tables: jax.Array, key: jax.Array) -> jax.Array:
    keys = jax.random.split(key, len(tables))
    return jax.vmap(draw_values, (None, 0, 0))(group, tables, keys)


def _by_function(flat: FlatGraph) -> dict[str, dict[int, list[int]]]:
    """By the name of an array, the rows of each group that belong to it."""
    found: dict[tuple[str, Shape, int | None], dict[int, list[int]]] = {}
    for index, group in enumerate(flat.arrays.factors):
        for row in range(len(flat.factor_numbers(index)) if group.kind.is_observed else 0):
            name = flat.function_name(index, row)
            # Lambdas share a name, and only what they compute tells them apart.
            key = name, group.kind.value_shape, index if name == "<lambda>" else None
            found.setdefault(key, {}).setdefault(index, []).append(row)
    arrays: dict[str, dict[int, list[int]]] = {}
    for (function, *_), members in found.items():
        word = re.sub(r"\W+", "_", function).strip("_")
        word = word if word and _is_plain(word) and not word.endswith("_of") else f"{word}_value"
        candidates = (_numbered(word, earlier) for earlier in range(len(arrays) + 1))
        arrays[next(name for name in candidates if name not in arrays)] = members
    return arrays


def _labels(flat: FlatGraph, members: Mapping[int, list[int]], order: np.ndarray) -> list[str]:
    """The names of each factor's variables, such as "x, a", and "x, a #2" for a repeat."""
    texts = []
    for index, rows in members.items():
        ends = flat.ends(index)[: flat.arrays.factors[index].kind.arity]
        texts += [", ".join(flat.names[end[row]] for end in ends) for row in rows]
    labels, uses = [], Counter[str]()
    for text in (texts[position] for position in order):
        uses[text] += 1
        labels.append(text if uses[text] == 1 else f"{text} #{uses[text]}")
    return labels

"""Choosing a frame for nodes that range to each other, where the anchors fix none.

The frame enters the graph as priors, so every method works in it. Chosen coordinates are held.
A wide Gaussian on each of the frame's nodes rules out the mirror images, without a wall.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from fgraph.errors import InputError, ModelError, name_some
from fgraph.inference.geometry.folds import find_folds
from fgraph.inference.geometry.layout import layout_of
from fgraph.inference.geometry.links import LinkGraph
from fgraph.models.assumptions import Assumptions
from fgraph.models.cleaning import merged_links, usable_kinds
from fgraph.models.frames import Coordinates, Frame, free_motions
from fgraph.models.network import AXES, Network
from fgraph.workflows.results.alignment import placements

_SEEDS = 20
# The first node with this share of the longest lever is taken, so noise seldom changes the frame.
_LONG_ENOUGH = 0.6
# As shares of a typical link: the error of a rough layout, and the least sd of a side's prior.
_LAYOUT_ERROR, _LEAST_SIDE_SD = 0.05, 0.2
# A side's prior puts the mirror this many sds away, and so the mirror image twice as many.
_SIDE_SDS = 2.5


def framed(
    network: Network, stated: Assumptions, names: Sequence[str] | str | None, dim: int | None
) -> Network:
    """The network with a frame if it needs one and can have one, and a note of either."""
    network = _in_dimension(network, dim, stated.height)
    dim = network.dim if stated.height is None else 2
    named, placed = _named(network, names, dim), np.isfinite(network.sd)
    is_heard = np.zeros(len(placed) + 1, bool)  # the spare last place takes an empty id
    for end in network.rows.columns.intersection(["a", "b", "c"]):
        is_heard[network.rows[end].to_numpy()] = True
    anchors = np.flatnonzero(placed & is_heard[:-1]).tolist()
    has_angles = any(kind.is_angle for kind in usable_kinds(network, stated.height))
    if len(anchors) >= dim or (anchors and has_angles):
        if named:
            raise ModelError("the anchors fix the frame already; leave out --frame, or the anchors")
        return network
    if network.kind != "range" or has_angles:
        kinds = " and ".join(network.kinds)
        obstacle = f"a frame is chosen only for ranges, and this log holds {kinds}"
    elif network.local_frame is not None:
        obstacle = "a chosen direction would give false latitudes and longitudes"
    elif stated.area is not None and not named:
        obstacle = "--area needs a known frame, which --frame can name"
    elif isinstance(found := _surveyed(network, stated, named, anchors, dim), Network):
        return found
    else:
        obstacle = found
    if named:
        raise InputError(f"--frame cannot be used: {obstacle}")
    if not anchors and network.partial is None:
        raise InputError(f"the anchors' positions are needed: give an anchors file, as {obstacle}")
    note = f"Whole anchors are too few to fix a frame. None was chosen, as {obstacle}."
    return replace(network, frame_note=note)


def _in_dimension(network: Network, dim: int | None, height: float | None) -> Network:
    if dim not in (None, 2, 3):
        raise ModelError(f"dim must be 2 or 3, not {dim!r}")
    if np.isfinite(network.sd).any() or network.partial is not None:
        if dim not in (None, network.dim):
            remedy = "give them a z column" if dim == 3 else "state the nodes' --height"
            raise ModelError(f"dim is {dim}, but the anchors are in {network.dim}-D; {remedy}")
        return network
    shape = len(network.ids), 3 if height is not None else dim or 2
    return replace(network, positions=np.full(shape, np.nan))


def _named(network: Network, names: Sequence[str] | str | None, dim: int) -> list[int]:
    names = names.split(",") if isinstance(names, str) else names or ()
    names = [str(name).strip() for name in names]
    if strangers := [name for name in names if name not in network.ids]:
        raise InputError(
            f"the frame names {name_some(strangers)}, but the nodes are {name_some(network.ids)}"
        )
    if len(set(names)) < len(names) or len(names) > dim + 1:
        raise InputError(
            f"a frame in {dim}-D takes up to {dim + 1} different nodes, not {name_some(names)}"
            + "; for heights add --dim 3" * (len(set(names)) == 4 and network.dim == 2)
        )
    return [network.ids.index(name) for name in names]


def _surveyed(
    network: Network, stated: Assumptions, named: list[int], anchors: list[int], dim: int
) -> Network | str:
    """The network in a frame, or why it has none."""
    ids, count = network.ids, len(network.ids)
    if set(named[: len(anchors)]) - set(anchors):
        return f"it must start with the anchors, {name_some([ids[x] for x in anchors])}"
    links = _ranges(network, stated, anchors, dim)
    linked = sparse.csr_array(links.lengths.astype(bool), dtype=int)
    first = list(dict.fromkeys([*named, *anchors]))
    core = _core(linked, first[:1], dim)
    if not named and not (core.any() and core[anchors].all()):
        whom = "the anchors are not among" if core.any() or anchors else "there are no"
        return f"{whom} {dim + 1} or more nodes that all range to each other"
    labels = sparse.csgraph.connected_components(linked, directed=False)[1]
    group = labels == labels[first[0] if first else core.argmax()]
    if loose := [ids[x] for x in named if not group[x] or links.degree[x] < dim]:
        return f"too few ranges tie {name_some(loose)} to the rest"
    layout = np.where(group[:, None], layout_of(links, find_folds(links)), np.nan)

    value, sd = (each.copy() for each in network.partial or Coordinates.none((count, network.dim)))
    targets = np.where(np.isfinite(network.sd)[:, None], network.positions, value)[:, :dim]
    given = np.isfinite(targets) & group[:, None]
    stating = np.flatnonzero(given[:, :2].any(axis=1) & core)
    first += [x for x in stating[np.argsort(-given[stating].sum(axis=1))] if x not in first]
    nodes, levers = _spanning(layout, core if core.any() else group, links.degree, first)
    slack = _LAYOUT_ERROR * links.length
    chosen, fits = _taken_up(layout, targets, given, nodes, slack)
    if not chosen.any() and np.ptp([each[nodes] for each in fits], axis=0).max() < 4 * slack:
        return network
    layout = max(fits, key=lambda each: tuple(np.diag(each[nodes[1:]] - each[nodes[0]]) // slack))
    layout = np.where(given | chosen, targets, layout)

    positions, whole_sd = network.positions.copy(), network.sd.copy()
    value[:, :dim][chosen], sd[:, :dim][chosen] = targets[chosen], 0.0
    for node, lever in zip(nodes[1:], levers, strict=True):
        if node not in anchors:
            free = np.flatnonzero(np.isinf(sd[node, :dim]))
            value[node, free] = layout[node, free]
            sd[node, free] = max(lever / _SIDE_SDS, _LEAST_SIDE_SD * links.length)
    if not sd[origin := nodes[0], :dim].any():
        positions[origin] = np.nan_to_num(value[origin], nan=stated.height or 0.0)
        whole_sd[origin], value[origin], sd[origin] = 0.0, np.nan, np.inf
    frame = Frame(nodes, given, chosen, layout, np.column_stack([links.first, links.second]))
    note = _in_words(frame, ids)
    if unsure := [ids[x] for x in named if not core[x]]:
        note += f" Few ranges hold {name_some(unsure)}: a fold between them would go unnoticed."
    fields = {"partial": Coordinates(value, sd), "frame": frame, "frame_note": note}
    return replace(network, positions=positions, sd=whole_sd, **fields)  # type: ignore[arg-type]


def _ranges(network: Network, stated: Assumptions, anchors: list[int], dim: int) -> LinkGraph:
    """The links' lengths, and that between two anchors, with nothing to hold them in place."""
    links = merged_links(network, stated)[1].of_kind(0)
    a, b, lengths = links.a, links.b, np.maximum((links.value - links.offset) / links.scale, 1e-9)
    if len(anchors) == 2:
        gap = np.linalg.norm(np.subtract(*network.positions[anchors]))
        a, b, lengths = np.append(a, anchors[0]), np.append(b, anchors[1]), np.append(lengths, gap)
    count, usual = len(network.ids), np.median(lengths)
    points, far = np.isin(np.arange(count), [a, b]), np.full((count, dim), np.inf)
    errors, spread = np.full(len(a), 0.02 * usual), np.full(count, 1e3 * usual)
    return LinkGraph(a, b, lengths, errors, (), points, np.zeros_like(far), far, -far, far, spread)


def _core(linked: sparse.csr_array, start: list[int], dim: int) -> np.ndarray:
    """A mask of a large body that can neither bend nor fold: a clique, grown by trilateration."""
    degree, best = linked.sum(axis=1), np.zeros(linked.shape[0], bool)
    seeds = linked[start].indices if start else np.arange(len(best))
    for seed in seeds[np.argsort(-degree[seeds], kind="stable")[:_SEEDS]]:
        if best[seed]:
            continue
        body = np.isin(np.arange(len(best)), [*start, seed])
        while body.sum() <= dim and (common := linked @ body == body.sum()).any():
            body[np.argmax(common * (1 + linked @ common))] = True
        while (joining := (linked @ body > dim) & ~body).any():
            body |= joining
        if body.sum() > max(best.sum(), dim):
            best = body
    return best


def _spanning(
    layout: np.ndarray, core: np.ndarray, degree: np.ndarray, first: list[int]
) -> tuple[list[int], list[float]]:
    """Well-linked nodes, each far from the line or plane of those before it, and how far."""
    dim, nodes, levers = layout.shape[1], [], []
    merit = core * np.minimum(degree / np.median(degree[core]), 1.0)
    arms = np.nan_to_num(layout - layout[core].mean(axis=0))
    for place in range(dim + 1):
        lengths = np.linalg.norm(arms, axis=1)
        score = merit * lengths
        node = int(
            first[place] if place < len(first) else np.argmax(score >= _LONG_ENOUGH * score.max())
        )
        nodes.append(node)
        merit[[node, *first]] = -1.0
        if place:
            levers.append(float(lengths[node]))
            arms = arms - np.outer(arms @ arms[node], arms[node]) / max(lengths[node] ** 2, 1e-300)
        else:
            arms = arms - arms[node]
    return nodes, levers


def _taken_up(
    layout: np.ndarray, targets: np.ndarray, given: np.ndarray, nodes: list[int], slack: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The coordinates that take up the freedoms, and the layouts that meet them. Sets `targets`.

    The origin's are 0. Another node's are the origin's, the last axis first, if it can reach that.
    """
    dim, held = layout.shape[1], given.copy()
    if not given.any():  # Gram and Schmidt
        axes, lengths = np.linalg.qr((layout[nodes[1:]] - layout[nodes[0]]).T)
        held[nodes] = ~np.tri(dim + 1, dim, -1, dtype=bool)
        targets[held] = 0.0
        return held, [(layout - layout[nodes[0]]) @ axes * np.copysign(1.0, np.diag(lengths))]

    def fitting() -> tuple[float, list[np.ndarray]]:
        found = placements(layout, targets, held.astype(float))
        return found[0][0], [places for misfit, places in found if misfit < found[0][0] + slack]

    misfit, fits = fitting()
    for node in nodes:
        for axis in reversed(range(dim)):
            if np.abs(free_motions(fits[0], held)[node, axis]).max(initial=0.0) < 0.03:
                continue
            held[node, axis] = True
            targets[node, axis] = 0.0 if node == nodes[0] else fits[0][nodes[0], axis]
            if node != nodes[0] and held[nodes[0], axis]:
                targets[node, axis] = targets[nodes[0], axis]
            if (tried := fitting())[0] < misfit + slack / 10:
                misfit, fits = tried
            else:
                held[node, axis] = False
    return held & ~given, fits


def _in_words(frame: Frame, ids: list[str]) -> str:
    parts, origin = [], frame.layout[frame.nodes[0]]
    for place, node in enumerate(frame.nodes):
        held, at = frame.chosen[node] | frame.given[node], frame.layout[node]
        terms = [f"{AXES[axis]} = {at[axis]:z.10g}" for axis in np.flatnonzero(held)]
        if place and not held[side := place - 1]:
            sign = ">" if at[side] > origin[side] else "<"
            terms.append(f"{AXES[side]} {sign} {origin[side]:z.10g}")
        parts.append(f"{ids[node]!r} at {', '.join(terms)}" if terms else "")
    why = "The anchors do not fix a frame" if frame.given.any() else "There are no anchors"
    return (
        f"{why}, so positions and their uncertainty are in this {len(origin)}-D frame: "
        f"{'; '.join(filter(None, parts))}. The site may be its mirror image. "
        "--frame names these nodes."
    )

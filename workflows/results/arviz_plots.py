"""ArviZ's forest and trace plots, which are called differently on 0.23 and 1.x."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from fgraph.arviz_data import SAMPLE, arviz_module, is_arviz_1, wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def forest(
    draws: Mapping[str, np.ndarray], entries: Sequence[str], colors: Sequence[str], level: float
) -> "Figure":
    """50% and `level` intervals of each method's draws (1, draws, entries), with no legend."""
    arviz = arviz_module()
    data = {label: _data(each, entries) for label, each in draws.items()}
    size = (7.0, 1.2 + len(entries) * (0.2 + 0.1 * len(data)))
    common = {"combined": True, "backend": "matplotlib", "labeller": _labeller()}
    if is_arviz_1():
        plots = arviz.plot_forest(
            data,
            ci_probs=(0.5, level),
            ci_kind="hdi",
            labels=["entry"],
            color=list(colors),
            figure_kwargs={"figsize": size, "width_ratios": [1, 5], "layout": "constrained"},
            **common,
        )
        return plots.viz["figure"].item()
    axes = arviz.plot_forest(
        list(data.values()),
        model_names=list(data),
        hdi_prob=level,
        colors=list(colors),
        figsize=size,
        legend=False,
        textsize=10,
        backend_kwargs={"layout": "constrained"},
        show=False,
        **common,
    )
    axes[0].set_title("")
    return axes[0].figure


def trace(draws: np.ndarray, entries: Sequence[str]) -> "Figure":
    """Each entry's density and trace, chain by chain, from draws (chains, draws, entries)."""
    arviz = arviz_module()
    data, size = _data(draws, entries), (10.0, 0.4 + 1.6 * len(entries))
    common = {"compact": False, "backend": "matplotlib", "labeller": _labeller()}
    if is_arviz_1():
        layout = {"figsize": size, "layout": "constrained"}
        plots = arviz.plot_trace_dist(data, kind="kde", figure_kwargs=layout, **common)
        return plots.viz["figure"].item()
    layout = {"layout": "constrained"}
    axes = arviz.plot_trace(data, figsize=size, show=False, backend_kwargs=layout, **common)
    return axes[0, 0].figure


def _data(draws: np.ndarray, entries: Sequence[str]) -> Any:
    """One array with the names as coordinates, where any text is allowed."""
    coords = {dim: np.arange(size) for dim, size in zip(SAMPLE, draws.shape, strict=False)}
    array = xr.DataArray(draws, coords | {"entry": list(entries)})
    return wrapped({"posterior": array.to_dataset(name="value")})


def _labeller() -> Any:
    base: Any = arviz_module().labels.BaseLabeller

    class ByEntry(base):
        def make_label_flat(self, name: Any, sel: Any, isel: Any) -> str:
            return str(sel["entry"])

        make_label_vert = make_label_flat

        def make_model_label(self, model: Any, label: str) -> str:
            return label

    return ByEntry()

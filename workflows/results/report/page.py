"""A report's frame, and the parts that go in it. All text is escaped on its way in."""

import base64
import functools
import io
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jinja2
from markupsafe import Markup
from matplotlib import rc_context
from matplotlib.figure import Figure

# Each heading's parts.
Sections = Mapping[str, Sequence[Markup | None]]


def render(
    title: str,
    subtitle: str,
    sections: Sections,
    *,
    figures: Mapping[str, str] | None = None,
    warnings: Sequence[str] = (),
) -> str:
    """The whole page. `figures` are its headline values. A section without parts is left out."""
    filled = [(name, list(filter(None, parts))) for name, parts in sections.items() if any(parts)]
    template = _templates().get_template("page.html")
    return template.render(
        title=title,
        subtitle=subtitle,
        figures=figures or {},
        warnings=warnings,
        sections=filled,
    )


def paragraph(text: str) -> Markup:
    return Markup("<p>{}</p>").format(text)


def facts(values: Mapping[str, str]) -> Markup | None:
    """Labelled values, one to a line."""
    return part("facts", values=values) if values else None


def table(
    columns: Mapping[str, Sequence[str]],
    *,
    numbers: Collection[str] = (),
    nodes: Sequence[Sequence[str]] | None = None,
) -> Markup | None:
    """Columns of text, aligned right if named in `numbers`.

    With `nodes`, a click on a row's first cell shows that row's ids on the map.
    """
    rows = list(zip(*columns.values(), strict=True))
    if not rows:
        return None
    return part("table", headers=list(columns), rows=rows, numbers=numbers, nodes=nodes)


def chart(figure: Figure, caption: str) -> Markup:
    drawing = io.BytesIO()
    with rc_context({"svg.hashsalt": "fgraph"}):  # the same result gives the same page
        figure.savefig(drawing, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return part("chart", svg=base64.b64encode(drawing.getvalue()).decode(), caption=caption)


def chart_axes(count: int = 1) -> tuple[Figure, Any]:
    """A figure as wide as the page, and its row of `count` axes."""
    figure = Figure(figsize=(10, 3), layout="constrained")
    axes = figure.subplots(1, count, squeeze=False)[0]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def part(macro: str, **values: Any) -> Markup:
    """Render a macro of parts.html."""
    return getattr(_templates().get_template("parts.html").module, macro)(**values)


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment

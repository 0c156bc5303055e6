"""The errors and the warning that fgraph raises on purpose."""

from collections.abc import Sequence


class FGraphError(Exception):
    """Base of every error that fgraph raises on purpose."""


class ModelError(FGraphError, ValueError):
    """A variable, a factor or an option is declared wrongly."""


class InputError(FGraphError, ValueError):
    """A file or a table cannot be read as what it should be."""


class InferenceError(FGraphError, RuntimeError):
    """A backend could not produce a posterior."""


class UnsupportedError(InferenceError):
    """A backend cannot treat this graph. The message names the backends that can."""


class FGraphWarning(UserWarning):
    """Something that may make a result less exact than it looks."""


def name_some(names: Sequence[object], most: int = 8) -> str:
    """List names for a message: the first few, and a count of the rest."""
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"

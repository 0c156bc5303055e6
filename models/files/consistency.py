"""Checking that a ranges table and an anchors table belong together."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

from fgraph.errors import InputError, name_some
from fgraph.models.files.differences import check_differences
from fgraph.models.files.scale import check_scale


def check_consistency(ranges: pd.DataFrame, anchors: pd.DataFrame) -> list[str]:
    """Compare the results of `read_ranges` and `read_anchors`, and return warnings.

    Raises:
        InputError: If no range uses any anchor, if the anchors are in degrees, or if the two
            tables cannot be in the same unit.
    """
    if not len(anchors):
        return []
    names = (
        str(ranges.attrs.get("source", "the ranges")),
        str(anchors.attrs.get("source", "the anchors")),
    )
    ids, a, b = ranges["a"].cat.categories, ranges["a"].array.codes, ranges["b"].array.codes
    is_used = np.zeros(len(ids) + 1, bool)  # the spare last place takes the code -1
    is_used[a] = is_used[b] = True
    if "c" in ranges:
        is_used[ranges["c"].array.codes] = True
    is_used[-1] = False
    anchor_ids = pd.Index(anchors["id"].astype(str))
    anchor_codes = ids.get_indexer(anchor_ids)
    anchor_is_used = is_used[anchor_codes]

    warnings = _look_alikes(ids, a, b, anchor_codes)
    if not anchor_is_used.all():
        unused = anchor_ids[~anchor_is_used].tolist()
        is_used[anchor_codes] = False
        others = ids[is_used[:-1]].tolist()
        cause = _likely_cause(unused, others)
        if not anchor_is_used.any():
            raise InputError(
                f"no range in {names[0]} uses an anchor of {names[1]}: "
                + (cause or f"the anchors are {name_some(unused)}, the nodes {name_some(others)}")
            )
        warnings.append(
            f"No range uses the anchor{'s' * (len(unused) > 1)} {name_some(unused)}: "
            f"{cause or 'out of reach, or named otherwise in the ranges'}."
        )
    anchor_of_code = np.full(len(ids) + 1, -1, np.int32)
    anchor_of_code[anchor_codes[anchor_is_used]] = np.flatnonzero(anchor_is_used)
    warnings += check_scale(ranges, anchors, anchor_of_code, names)
    return warnings + check_differences(ranges, anchors, anchor_of_code, names)


def _as_number(text: str) -> object:
    try:
        return float(text)
    except ValueError:
        return re.sub(r"(?<![0-9])0+(?=[0-9])", "", text)


def _bare(text: str) -> object:
    letters = unicodedata.normalize("NFKD", text).casefold().removeprefix("0x")
    return _as_number(re.sub(r"[^a-z0-9]", "", letters) or text)


def _digits(text: str) -> object:
    return _as_number(re.sub(r"^\D+(?=\d)", "", text))


_DIFFERENCES: dict[str, Callable[[str], object]] = {
    "letter case": str.casefold,
    "leading zeros or number format, which spreadsheets change": _as_number,
    "spelling": _bare,
    "a prefix": _digits,
}
_IDS_COMPARED = 200_000
_PAIRS_NAMED = 5
_MARK = r"[!-/:-@\[-`{-~\s\u0300-\u036f\u200b-\u201f\u2060\u3002]"  # ASCII's, accents, invisibles
_IDLE_MARKS = re.compile(rf"(?<![0-9.])0+(?=[0-9])|(?<!\d)(?!^-\d){_MARK}|{_MARK}(?!\d)")


def _look_alikes(ids: pd.Index, a: np.ndarray, b: np.ndarray, anchors: np.ndarray) -> list[str]:
    """Name the ids that are probably one node's: alike, never linked, and not both anchors."""
    names = ids[:_IDS_COMPARED].tolist()
    keys = pd.Series([_look(name) for name in names], dtype=object)
    alike = keys[keys.duplicated(keep=False)]
    if not len(alike):
        return []
    rows = np.bincount(a + 1, minlength=len(ids) + 1) + np.bincount(b + 1, minlength=len(ids) + 1)
    rows, is_anchor = rows[1:], np.isin(np.arange(len(ids)), anchors)
    among = np.isin(a, alike.index) & np.isin(b, alike.index)
    linked = set(zip(a[among].tolist(), b[among].tolist(), strict=True))
    pairs = []
    for codes in alike.groupby(alike, sort=False).groups.values():
        usual, *others = sorted(codes, key=lambda code: (not is_anchor[code], -rows[code]))
        pairs += [
            f"{names[code]!r} ({rows[code]:,} of the rows) and {names[usual]!r} ({rows[usual]:,})"
            for code in others
            if rows[code] and rows[usual] and not is_anchor[code]
            if not {(code, usual), (usual, code)} & linked
        ]
    if not pairs:
        return []
    more = f"; and {len(pairs) - _PAIRS_NAMED:,} more pairs" * (len(pairs) > _PAIRS_NAMED)
    return [
        f"These ids look alike, but were read as different nodes: "
        f"{'; '.join(pairs[:_PAIRS_NAMED])}{more}. Spell each node one way."
    ]


def _look(name: str) -> str:
    """An id without case, accents, leading zeros, and marks that do not sign or part numbers."""
    letters = unicodedata.normalize("NFKD", name).casefold()
    return _IDLE_MARKS.sub("", letters) or name


def _likely_cause(unused: list[str], others: list[str]) -> str | None:
    for difference, simplify in _DIFFERENCES.items():
        anchor_like = {simplify(name): name for name in reversed(unused[:_IDS_COMPARED])}
        for other in others[:_IDS_COMPARED]:
            anchor = anchor_like.get(simplify(other))
            # Anchor A1 and tag T1 differ in a prefix too, but on purpose.
            if anchor and (simplify is not _digits or anchor.isdigit() or other.isdigit()):
                return (
                    f"the ranges have {other!r} where the anchors have {anchor!r}; "
                    f"ids are text, and these differ in {difference}"
                )
    return None

"""Keeping text from running as a formula when a spreadsheet opens a CSV file."""

import re

# Apostrophes already in front count too, so that escaping can always be undone.
_FORMULA = re.compile(r"'*\s*(?:[=@]|[+-](?![0-9]*\.?[0-9]*\Z))")


def escape_formula(text: str) -> str:
    """Put an apostrophe before text that starts like a formula. Signed numbers stay as they are."""
    return f"'{text}" if _FORMULA.match(text) else text


def unescape_formula(text: str) -> str:
    """Undo `escape_formula`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text

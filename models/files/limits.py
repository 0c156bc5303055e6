"""The largest inputs that are read. Anything larger is refused before it fills the memory."""

from fgraph.errors import InputError

MAX_FILE_BYTES = 2_000_000_000
MAX_ROWS = 50_000_000
MAX_LINE_BYTES = 100_000  # in a stream
MAX_JSON_BYTES = 200_000_000  # also for other logs of named fields
MAX_NESTING = 32
MAX_COLUMNS = 10_000
MAX_CELLS = 400_000_000
MAX_WORKBOOK_BYTES = 500_000_000  # once unpacked
MAX_WORKBOOK_CELLS = 20_000_000


def check_limit(name: str, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{name} is too large: it has more than the limit of {limit:,} {what}")

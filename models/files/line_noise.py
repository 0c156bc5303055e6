"""Telling the bytes that a serial line garbled from the letters of a legacy code page.

Text here is decoded with `surrogateescape`, so a byte that is no letter is a lone surrogate.
"""

import re
from collections import Counter

CONTROL_BYTES = bytes([*range(0x01, 0x09), *range(0x0E, 0x1A), *range(0x1B, 0x20), 0x7F])
_CONTROL = re.compile(f"[{re.escape(CONTROL_BYTES.decode())}]")
STAND_INS = "\ufffd\u2e2e"  # what terminals write for a byte that they cannot show
_ODD = re.compile(f"[\udc80-\udcff{STAND_INS}]+")
_CELL = re.compile(r"[^,;\t| ]+")
_NUMBER = re.compile(r"-?[0-9]*\.[0-9]+|-?[0-9]+\.")
_LINES_SAMPLED = 2000
_USUAL = 3  # a cell that comes this often is no accident


def without_noise(text: str, *, undecoded_too: bool = False) -> tuple[str, list[int]]:
    """The text with its garbled lines left blank, and their row numbers.

    A line is garbled if it has a control code, or odd bytes that break the table's shape, a number
    or a usual cell. With `undecoded_too`, odd bytes suffice where no other line repeats them.
    """
    lines = text.split("\n")
    odd = [at for at, line in enumerate(lines) if not line.isascii() and _ODD.search(line)]
    noisy = {at for at, line in enumerate(lines) if _CONTROL.search(line)}
    clean = [at for at in range(min(len(lines), _LINES_SAMPLED)) if lines[at].strip()]
    clean = sorted(set(clean) - noisy - set(odd))
    if not clean:
        return text, []
    separator = max(",;\t| ", key=lambda it: sum(it in lines[at] for at in clean))
    width = Counter(_width(lines[at], separator) for at in clean).most_common(1)[0][0]
    # The header and a title are spared: without them nothing can be read.
    header = next(at for at, line in enumerate(lines) if _width(line, separator) >= width)
    if len(clean) > _USUAL and 2 * len(odd) < len(lines) - lines.count(""):
        cells = Counter(cell for at in clean for cell in _CELL.findall(lines[at]))
        usual = "\n".join(cell for cell, count in cells.items() if count >= _USUAL)
        counts = Counter(cell for at in odd for cell in _odd_cells(lines[at]))
        for at in odd:
            rare = [cell for cell in _odd_cells(lines[at]) if counts[cell] < _USUAL]
            is_misshapen = '"' not in lines[at] and _width(lines[at], separator) != width
            if (rare and not lines[at].startswith("# ")) and (
                undecoded_too or is_misshapen or any(_is_garbled(it, usual) for it in rare)
            ):
                noisy.add(at)
    for at in noisy:
        lines[at] = "" if at > header else _CONTROL.sub("", lines[at])
    return "\n".join(lines), sorted(at + 1 for at in noisy if at > header)


def has_noise(line: str) -> bool:
    """Whether one line, with no others to compare it to, has a control code or an odd byte."""
    return bool(_CONTROL.search(line) or (not line.isascii() and _ODD.search(line)))


def as_header(line: str) -> str:
    """Without the noise of a power-up in front. Other odd bytes are Western letters, as in µs."""
    line = _CONTROL.sub("", line)
    if noise := _ODD.match(line):
        line = line[noise.end() :]
    return _ODD.sub(
        lambda it: it[0].encode(errors="surrogateescape").decode("cp1252", "replace"), line
    )


def has_many_controls(sample: bytes) -> bool:
    """Whether they are all over it, as in a file that is not text, and not in a few bursts."""
    lines = [line for line in sample.split(b"\n") if line]
    counts = [len(line) - len(line.translate(None, CONTROL_BYTES)) for line in lines]
    return sum(counts) > max(2, len(sample) // 25) and 2 * sum(map(bool, counts)) > len(lines)


def _width(line: str, separator: str) -> int:
    return len(line.split()) if separator == " " else line.count(separator) + 1


def _odd_cells(line: str) -> list[str]:
    return [cell for cell in _CELL.findall(line) if _ODD.search(cell)]


def _is_garbled(cell: str, usual: str) -> bool:
    """Whether it is a number or one of the `usual` lines, but for odd bytes."""
    parts = _ODD.split(cell)
    rest = "".join(parts)
    if not rest or len(parts) > _USUAL:
        return False
    pattern = f".{{0,{len(cell) - len(rest)}}}".join(map(re.escape, parts))
    # A code page gives a short id such as Ä1 or 北1 beside A1, so those need an exact match.
    pattern = pattern if len(rest) > 2 or not rest[-1].isdigit() else re.escape(rest)
    return bool(_NUMBER.fullmatch(rest) or re.search(f"^{pattern}$", usual, re.MULTILINE))

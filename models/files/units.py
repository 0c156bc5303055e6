"""Units of length, time and angle, and how people spell them."""

from collections.abc import Collection
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fgraph.errors import InputError

METRES_PER = {
    "m": Fraction(1),
    "dm": Fraction(1, 10),
    "cm": Fraction(1, 100),
    "mm": Fraction(1, 1000),
    "km": Fraction(1000),
    "in": Fraction("0.0254"),
    "ft": Fraction("0.3048"),
    "yd": Fraction("0.9144"),
    "mi": Fraction("1609.344"),
}
SECONDS_PER = {
    "s": Fraction(1),
    "ms": Fraction(1, 10**3),
    "us": Fraction(1, 10**6),
    "ns": Fraction(1, 10**9),
    "ps": Fraction(1, 10**12),
    "min": Fraction(60),
    "h": Fraction(3600),
    "days": Fraction(86400),
}
RADIANS_PER = {"rad": 1.0, "deg": np.pi / 180}
LIGHT = 299_792_458.0
_SPEEDS = {"light": LIGHT, "sound": 343.0}  # in air at 20 °C
_METRIC_PREFIXES = {"": "m", "deci": "dm", "centi": "cm", "milli": "mm", "kilo": "km"}
_SPELLINGS = {
    **{unit: f"{word}metre {word}meter" for word, unit in _METRIC_PREFIXES.items()},
    "in": "inch inches",
    "ft": "foot feet",
    "yd": "yard",
    "mi": "mile",
    "s": "sec second",
    "ms": "msec milli millisecond",
    "us": "μs usec micro microsecond",
    "ns": "nsec nano nanosecond",
    "ps": "psec picosecond",
    "min": "minute",
    "h": "hour",
    "days": "day",
    "db": "dbm",
    "deg": "° degree",
    "rad": "radian",
    "utc": "gmt",
}
_UNITS = {unit: unit for unit in _SPELLINGS} | {
    word + plural: unit
    for unit, words in _SPELLINGS.items()
    for word in words.split()
    for plural in ("", "s")
}


class Units(NamedTuple):
    """What a caller states: the unit of the values, that of times, and a signal's speed in m/s."""

    values: str | None = None
    time: str | None = None
    speed: float | None = None

    @staticmethod
    def stated(unit: object, time_unit: object, speed: object) -> "Units":
        name = known_unit(str(unit))
        if name not in SECONDS_PER and name not in RADIANS_PER:
            try:
                name = length_unit(unit)
            except InputError as error:
                others = "a unit of time for time differences, or deg or rad for angles"
                raise InputError(f"{error}; or {others}") from None
        return Units(name, unit_of_time(time_unit), None if speed is None else _speed(speed))

    def among(self, units: Collection[str]) -> str | None:
        return self.values if self.values in units else None


def _speed(option: object) -> float:
    try:
        speed = _SPEEDS.get(str(option).casefold()) or float(str(option))
    except ValueError:
        speed = np.nan
    if not 0 < speed < np.inf:
        raise InputError(f"the speed must be light, sound or a number of m/s, not {option!r}")
    return speed


def known_unit(text: str) -> str | None:
    """The short name of the unit that `text` spells, if it spells one."""
    return _UNITS.get(text.strip("()[] ").casefold())


def length_unit(option: object) -> str | None:
    """Check the `unit` that a caller states."""
    return _stated_unit(option, METRES_PER, "length")


def unit_of_time(option: object) -> str | None:
    """Check the `time_unit` that a caller states."""
    return _stated_unit(option, SECONDS_PER, "time")


def _stated_unit(option: object, units: dict[str, Fraction], what: str) -> str | None:
    if option is None:
        return None
    unit = known_unit(str(option))
    if unit not in units:
        raise InputError(f"{option!r} is not a unit of {what}; use one of {', '.join(units)}")
    return unit


def scaled(values: NDArray[np.float64], factor: Fraction) -> NDArray[np.float64]:
    """Multiply by a fraction, so that 4721 mm gives the very same float as 4.721 m."""
    with np.errstate(over="ignore"):
        return values if factor == 1 else values * factor.numerator / factor.denominator

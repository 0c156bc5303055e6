"""Which column of a table is which, going by the names that people give them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple, Self

from fgraph.errors import InputError, name_some
from fgraph.models.files.units import known_unit

# For each of our names, the spellings of a header from the surest to the weakest, with "|"
# between ranks. Our own name outranks them all. They are compared in the form `split_unit` gives.
_TIME = "timestamp datetime times elapsed elapsedtime unixtime | t ts stamp epoch seconds utc"
_SD = "sigma std stddev stdev standarddeviation"
_RANGE_NAMES = {
    "a": "from src tx tag nodea node1 id1 ida initiator sender transmitter fromnode"
    " | source node device agent mobile point i u | id name",
    "b": "to dst dest destination rx anchor nodeb node2 id2 idb responder receiver tonode"
    " | target beacon ap accesspoint bssid peer neighbor neighbour landmark station j v",
    "sd": f"{_SD} rangesd rangestd rangesigma distancesd distancestd distancestddev rsssd rssisd",
    "nlos": "isnlos nlosflag",
    "los": "islos lineofsight",
    "time": _TIME,
    "date": "",
    "unit": "units",
}
RESERVED_COLUMNS = (*_RANGE_NAMES, "row")
_POSITION_NAMES = {
    "id": "anchor node tag beacon ap | name label device point station address anchorname",
    "x": "posx xpos positionx xposition xcoord xcoordinate truex xtrue | east easting",
    "y": "posy ypos positiony yposition ycoord ycoordinate truey ytrue | north northing",
    "z": "posz zpos positionz zposition zcoord zcoordinate truez ztrue"
    " | height altitude alt elevation up",
    "lat": "latitude",
    "lon": "longitude lng long",
    "unit": "units",
}
_BRACKETED = re.compile(r"(.+?)[(\[]([^()\[\]]*)[)\]]", re.DOTALL)
_LAST_WORD = re.compile(r"(.+?)(?:[ _]in[ _]|[ _/,.-]|(?<=[a-z])(?=[A-Z]))([^\W\d_]+)")
_LONGEST_HEADER = 200


def split_unit(header: str) -> tuple[str, str | None]:
    """Split `distance (cm)` or `range_mm` into name and unit. Brackets may hold an unknown unit."""
    header = " ".join(header.split())
    if len(header) > _LONGEST_HEADER:
        return header, None
    if match := _BRACKETED.fullmatch(header):
        return match[1].strip(), known_unit(match[2]) or match[2].strip() or None
    if (match := _LAST_WORD.fullmatch(header)) and (unit := known_unit(match[2])):
        return match[1].strip(" _/,"), unit
    return header, None


@lru_cache(maxsize=1024)
def header_key(header: str) -> str:
    """A header without its unit, case, spaces, punctuation and trailing `id`."""
    name = unicodedata.normalize("NFKC", split_unit(header)[0]).casefold()
    key = re.sub(r"[\W_]", "", name)
    return key.removesuffix("id") if len(key) > 3 and key != "bssid" else key


class Quantity(NamedTuple):
    """A column of measured values: our name for it, its other spellings, and its unit."""

    name: str
    spellings: str
    unit: str


@dataclass(frozen=True)
class Schema:
    """The columns of one kind of table, with the headers that the caller has `stated`."""

    kind: str
    spellings: Mapping[str, str]
    needs: Sequence[set[str]]  # any one of these sets makes a header complete
    stated: Mapping[str, str] = field(default_factory=dict)

    def stating(self, columns: Mapping[str, str] | None) -> Self:
        if columns is None:
            return self
        if not isinstance(columns, Mapping):
            raise InputError("columns must map our names to headers, such as {'a': 'tag'}")
        if unknown := [name for name in columns if name not in self.spellings]:
            raise InputError(
                f"columns: the {self.kind} have no column {name_some(unknown)}; "
                f"the names are {', '.join(self.spellings)}"
            )
        return replace(self, stated={name: str(header) for name, header in columns.items()})

    def is_complete(self, names: Mapping[str, object]) -> bool:
        return any(needed <= names.keys() for needed in self.needs)

    def is_header(self, cells: Sequence[str]) -> bool:
        return self.is_complete(self.candidates(cells))

    def candidates(self, headers: Sequence[str]) -> dict[str, list[int]]:
        """For each of our names, the columns that fit it best."""
        found = {}
        for name, wanted in self.stated.items():
            exact = [at for at, text in enumerate(headers) if text.strip() == wanted.strip()]
            loose = [at for at, text in enumerate(headers) if _same_name(text, wanted)]
            if exact or loose:
                found[name] = exact or loose
        taken = {at for places in found.values() for at in places}
        keys = {at: header_key(text) for at, text in enumerate(headers) if at not in taken}
        if "c" in keys.values():  # among a, b, c and d, the last is a node and not a distance
            keys = {at: key for at, key in keys.items() if key != "d"}
        for name, spellings in self.spellings.items():
            for rank in [] if name in self.stated else [name, *spellings.split("|")]:
                words = rank.split()
                if places := [at for at, key in keys.items() if key in words]:
                    found[name] = places
                    break
        return found

    def locate(self, headers: Sequence[str], source: str) -> dict[str, int]:
        """The column of each name that the headers have. Doubt is an error."""
        found = self.candidates(headers)
        for name, wanted in self.stated.items():
            if name not in found:
                raise InputError(
                    f"{source} has no column {wanted!r}, which was stated for {name!r}; "
                    f"its columns are {name_some(headers, 12)}"
                )
        for name, places in found.items():
            if len(places) > 1:
                raise InputError(
                    f"{source}: the columns {name_some([headers[at] for at in places])} could "
                    f"each be {name!r}; rename one, or state the columns"
                )
        if len({places[0] for places in found.values()}) < len(found):
            raise InputError(f"{source}: one column is stated for two names: {dict(self.stated)}")
        return {name: places[0] for name, places in found.items()}

    def incomplete(self, headers: Sequence[str], source: str) -> InputError:
        """The error for headers that lack a needed column."""
        found = self.candidates(headers).keys()
        missing = min((sorted(needed - found) for needed in self.needs), key=len)
        choices = " or ".join(
            ",".join(name for name in self.spellings if name in needed) for needed in self.needs
        )
        return InputError(
            f"{source} has no column for {name_some(missing)}: its header reads "
            f"{name_some([text[:40] for text in headers], 12)}. The {self.kind} need a header "
            f"row with {choices}; rename or state the columns"
        )


def measurement_schema(quantities: Sequence[Quantity]) -> Schema:
    ends = {name: _RANGE_NAMES[name] for name in "ab"}
    measured = {each.name: f"{header_key(each.name)} {each.spellings}" for each in quantities}
    return Schema("ranges", ends | measured | _RANGE_NAMES, [{*ends, name} for name in measured])


def _same_name(header: str, wanted: str) -> bool:
    return wanted.strip().casefold() in (header.casefold(), split_unit(header)[0].casefold())


_PLACES = [{"id", "x", "y"}, {"id", "lat", "lon"}]
ANCHORS = Schema("anchors", _POSITION_NAMES | {"sd": _SD}, _PLACES)
TRUTH = Schema("true positions", _POSITION_NAMES | {"time": _TIME, "date": ""}, _PLACES)

from .locating import locate as locate
from .location import Location as Location
from .scoring import Score as Score

"""Which links a kind of vehicle may use, by the words of GMNS's allowed_uses."""

import logging
import re

import numpy as np

from sparsegnep.annotations import Vector
from sparsegnep.storage.rows import plain_title

log = logging.getLogger(__name__)
CAR, ALL = "car", "all"
_KINDS = {
    ALL: r"all|any|(motor_?)?vehicles?",
    CAR: r"a|auto(mobile)?s?|cars?|driv(e|ing)|[sh]ov\w?|p|passenger",
    "truck": r"trucks?|lorry|lorries|hgvs?|freight",
    "bus": r"bus|buses",
    "no road traffic": r"w|b|walk(ing)?|ped(estrian)?s?|foot|bikes?|bicycles?|transit"
    r"|(light_)?rail|tram|none",
}
_NO_CARS = _KINDS.keys() - {ALL, CAR}


def kind_of(use: str) -> str:
    """The same word for all spellings of a use."""
    word = plain_title(use)
    return next((kind for kind, words in _KINDS.items() if re.fullmatch(words, word)), word)


def words_in(cell: str) -> list[str]:
    """The uses that one link lists, however they are separated."""
    words: list[str] = []
    for part in re.split(r"[,;|/+]", cell):
        is_list = all(kind_of(word) in _KINDS for word in part.split())  # unlike "light rail"
        words += map(plain_title, part.split() if is_list else [part])
    return [word for word in words if word]


def kinds_in(cell: str) -> set[str]:
    """Those that one link's allowed_uses name; none if it has no such entry."""
    return set(map(kind_of, words_in(cell)))


def unknown_kinds(kinds: set[str]) -> set[str]:
    """Those that are taken to include cars, for lack of a word that says so."""
    return set() if kinds & {ALL, CAR} else kinds - _NO_CARS


def admits(kinds: set[str], kind: str) -> bool:
    """Whether a link for these kinds is open to that one."""
    if kind == CAR:
        return not kinds or bool(kinds - _NO_CARS)
    return not kinds or bool(kinds & {ALL, kind})


def open_links(allowed_uses: Vector | None, use: str, links: int) -> Vector:
    """A mask. A use of which the network knows nothing goes where cars do."""
    if allowed_uses is None:
        return np.ones(links, dtype=bool)
    cells, cell = np.unique(allowed_uses, return_inverse=True)
    listed, kind = [kinds_in(text) for text in cells.tolist()], kind_of(use)
    if kind != CAR and not any(kind in kinds for kinds in listed):
        # Some tools write "auto" for all motor traffic, and then no link is open to just any.
        stays_off = kind in _NO_CARS and any(admits(kinds, kind) for kinds in listed)
        where = "only on links that allow all" if stays_off else "where cars do"
        if kind in _NO_CARS:
            log.warning("no link's allowed_uses name %r, so it goes %s", use, where)
        kind = kind if stays_off else CAR
    return np.array([admits(kinds, kind) for kinds in listed])[cell]

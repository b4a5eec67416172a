"""Matching the names in data to those of a model, and telling what a name stands for."""

import collections
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from prsmoother_jax.errors import InputError

_TIME = re.compile(r"times?|valid time|time ?stamp|date( ?time)?|datum|zeit|fecha|ds")
_COUNTED_TIME = re.compile(r"t|(step|year|month|week|day|hour|minute|second)s?|doy")
_TIME_WORD = re.compile(
    r"time|date|datum|stamp|yymm|epoch|elapsed|\b(utc|start|end|year|day|doy)\b"
)
_IDENTIFIER = re.compile(r"(.* )?id|.* (no|nr)|row|rec|record|index|station|site|unnamed \d+|")
_REPLICATE = re.compile(
    r"((tech|technical|bio) ?)?(rep|repl|replicate|repeat|duplicate|aliquot|well|sample|tube)"
    r"( ?(id|no|nr|num|number))?"
)
_ERROR = re.compile(r"\b(sd|se|std|stdev|stderr|sigma|err|errors?|unc|uncertainty)\b")
_FLAG = re.compile(r"\b(qc|qf|flags?|flg)\b")
_QUALITY = re.compile(r"\b(qa|qn|q|qual|quality|status|cd|code)\b")
_SURE_UNIT = re.compile(
    r"[(\[].*[)\]]|°.?|%|deg(rees?)?[ _]?[a-z]?|celsius|kelvin|utc|gmt|[hk]pa|mbar|dbar|psu|pp[mbt]"
    r"|[a-zµμ]{1,4}[\d^]*/[a-z][\w^/]{0,4}|[a-z]+( [a-z]+\^?-?\d)+|\w+ since .*|yyyy.*|volts?",
    re.IGNORECASE,
)
_SHORT_UNIT = re.compile(
    r"[mck]?m|[mk]?g|m?s|sec|min|h|hr|d|days?|yr|mo|dy|mn|k|c|f|m?v|pa|ft|-|1|ts|rn|avg|smp|tot"
    r"|meters?|metres?|counts?|units?",
    re.IGNORECASE,
)


def fold_name(name: Any) -> str:
    """A name without its case, or the space around it."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).split()).casefold()


def unit_score(cell: str) -> float:
    """1 for what can only be a unit, less for what may be a name too, and else 0."""
    return 1 if _SURE_UNIT.fullmatch(cell) else 0.6 if _SHORT_UNIT.fullmatch(cell) else 0


def split_unit(name: str) -> tuple[str, str]:
    """The name and the unit in `temp (degC)`, `Temp, °C`, `temp_degC` or `5 m`."""
    name = name.strip()
    if len(name) > 200:
        return name, ""
    marked = re.fullmatch(r"([^,(\[]+?)\s*(?:,| / | in |[(\[])\s*([^()\[\]]+).*", name)
    if marked and not marked[2][0].isdigit():
        return marked[1], marked[2].strip()
    if (last := re.fullmatch(r"(.+?)[ _/]+(\S+)", name)) and unit_score(last[2]) == 1:
        return last[1], last[2]
    if (depth := re.fullmatch(r"([\d.]+) ?([a-z]+)", name)) and unit_score(depth[2]):
        return depth[1], depth[2]
    return name, ""


def words(name: Any) -> str:
    """A name without its unit, as lower-case words."""
    return " ".join(re.findall(r"[^\W_]+", fold_name(split_unit(str(name))[0])))


def is_time_name(name: Any) -> bool:
    """Whether a column or dimension is called time, or after a unit of it."""
    return time_rank(name) < 2


def time_rank(name: Any) -> int:
    """0 for a name of time itself, 1 for a count of it, 2 for a hint of it, and 3 for none."""
    plain = words(name)
    tests = (_TIME.fullmatch, _COUNTED_TIME.fullmatch, _TIME_WORD.search)
    return next((rank for rank, test in enumerate(tests) if test(plain)), 3)


def is_identifier(name: str) -> bool:
    """Whether the name suits a row number or a station's code."""
    return bool(_IDENTIFIER.fullmatch(words(name)))


def is_replicate(name: str) -> bool:
    """Whether the name suits a label of the readings that were taken at one time."""
    return bool(_REPLICATE.fullmatch(words(name)))


def is_generic(name: str) -> bool:
    """Whether a name says only that these are the data, and so suits any one sensor."""
    return bool(re.fullmatch(r"obs|observations?|values?|data|arr 0", words(name)))


def is_error_name(name: str) -> bool:
    """Whether the name suits an error bar."""
    return bool(_ERROR.search(words(name)))


def find_flags(names: Sequence[str]) -> dict[int, int | None]:
    """The position of each quality flag, and of what it judges; None if it names nothing."""
    plain = [words(name) for name in names]
    places = {name: place for place, name in enumerate(plain)}
    flags = {}
    for place, name in enumerate(plain):
        stem = " ".join(_QUALITY.sub("", _FLAG.sub("", name)).split())
        general = re.fullmatch(r"qn \d+|quality( code)?|qa", name)
        if _FLAG.search(name) or general or (stem and stem != name and stem in places):
            flags[place] = places.get(stem) if stem else None
    return flags


def _loose(name: str) -> str | float:
    try:
        return float(name) if re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", name) else _squeezed(name)
    except ValueError:
        return name


def _squeezed(name: str) -> str:
    return re.sub(r"[ _]+", " ", fold_name(name))


def find_names(wanted: Sequence[str], found: Sequence[Any]) -> list[list[int]]:
    """For each wanted name, the positions of the closest matches among those found."""
    found = [str(name).strip() for name in found]
    tiers: list[dict[Any, list[int]]] = [collections.defaultdict(list) for _ in range(4)]
    for place, name in enumerate(found if wanted else ()):
        keys = (name, fold_name(name), _loose(name), _loose(split_unit(name)[0]))
        for tier, key in zip(tiers, keys, strict=True):
            tier[key].append(place)
    exact, folded, loose, bare = tiers
    return [
        exact.get(name)
        or folded.get(fold_name(name))
        or loose.get(_loose(name))
        or bare.get(_loose(name))
        or loose.get(_loose(split_unit(name)[0]), [])
        for name in wanted
    ]


def found_among(wanted: Sequence[str] | None, found: Sequence[Any]) -> set[int]:
    """The positions of all that match any wanted name."""
    return {place for places in find_names(wanted or (), found) for place in places}


def count_found(wanted: Sequence[str], found: Sequence[Any]) -> int:
    """How many of the wanted names have a match."""
    return sum(map(bool, find_names(wanted, found)))


def split_index(name: str) -> tuple[str, int | None]:
    """The name and the index in `lat[3]`."""
    indexed = re.fullmatch(r"(.+)\[(\d+)\]", name)
    return (indexed[1], int(indexed[2])) if indexed else (name, None)


def listing(names: Sequence[Any]) -> str:
    """The first dozen names."""
    shown = [str(name)[:60] or "(no name)" for name in names[:12]]
    return ", ".join(shown) + (", ..." if len(names) > 12 else "") or "none"


def match_names(wanted: Sequence[str], found: Sequence[Any], what: str) -> list[int]:
    """The position of each wanted name among those found."""
    matches = find_names(wanted, found)
    owners: dict[int, str] = {}
    for name, places in zip(wanted, matches, strict=True):
        taken = bool(places) and owners.setdefault(places[0], name) != name
        if len(places) != 1 or taken:
            problem = "appears more than once in" if len(places) > 1 else "is missing from"
            raise InputError(
                f"the {what} {name!r} {problem} the data, which have: {listing(found)}"
            )
    return [places[0] for places in matches]

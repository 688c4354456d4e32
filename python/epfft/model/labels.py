# SPDX-License-Identifier: GPL-3.0-or-later
"""Which bits a point stands for, where a GNU Radio constellation has a Symbol Map.

GNU Radio is of two minds. Its Constellation Modulator and `packet_tx` send points[map[bits]], while
`constellation_encoder_bc` sends points[bits]. Only the user knows which one made the signal.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

from .checks import switch
from .constellation import Constellation, Constellations, listed

_USERS_CALL = 4
"""The stack level of a warning: above `_labelled`, one of the two functions here, and a public name."""


def labelled(source: Any, symbol_map: bool | None) -> Constellation:
    """Return a user's constellation, with each point at the index that its bits spell.

    `symbol_map` is whether to follow the map. None ignores it too, but warns if that changes the bits.
    """
    return _labelled([source], symbol_map)[0]


def all_labelled(source: Any, symbol_map: bool | None) -> Constellations:
    """Do the same for one constellation or a list of them."""
    return Constellations(_labelled(listed(source), symbol_map))


def _labelled(sources: Sequence[Any], symbol_map: bool | None) -> list[Constellation]:
    given, maps = [*map(Constellation.of, sources)], [*map(_map_of, sources)]
    if symbol_map is not None and switch("symbol_map", symbol_map):
        return [*map(_mapped, given, maps)]
    if symbol_map is None and any(maps):
        warnings.warn(
            f"the constellation's Symbol Map {next(filter(None, maps))} is ignored. Set symbol_map=True for "
            "the bits of a Constellation Modulator or packet_tx, or False for those of a Constellation "
            "Encoder or Chunks to Symbols",
            stacklevel=_USERS_CALL,
        )
    return given


def _map_of(source: Any) -> list[int]:
    """Return the map, or an empty one where GNU Radio would apply none or it changes nothing."""
    applies = hasattr(source, "apply_pre_diff_code") and source.apply_pre_diff_code()
    order = list(source.pre_diff_code()) if applies else []
    return [] if order == list(range(len(order))) else order


def _mapped(constellation: Constellation, order: list[int]) -> Constellation:
    if not order:
        return constellation
    if sorted(order) != list(range(count := len(constellation.points))):
        raise ValueError(f"the constellation's Symbol Map must hold each of 0 to {count - 1} once: {order}")
    return Constellation.of(constellation.points[order])

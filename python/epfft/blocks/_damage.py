# SPDX-License-Identifier: GPL-3.0-or-later
"""The damage that a receiver found, as the value of a tag or of an entry in the `channel` PDU."""

from __future__ import annotations

from typing import Any

import pmt

from ..kernels.messages import Array
from ..model.damage import described

DAMAGE = pmt.intern("damage")


def damage_pmt(table: Array) -> Any:
    """Return a dictionary from each kind in a table [kinds, 3] to one of the fields of its `Finding`."""
    kinds = pmt.make_dict()
    for kind, finding in described(table).items():
        fields = pmt.make_dict()
        for name, value in finding._asdict().items():
            fields = pmt.dict_add(fields, pmt.intern(name), pmt.from_double(value))
        kinds = pmt.dict_add(kinds, pmt.intern(kind), fields)
    return kinds

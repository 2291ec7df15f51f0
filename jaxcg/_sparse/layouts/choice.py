"""Picks the layout for a pattern, and fills it on the host."""

from typing import Any

import numpy as np

from jaxcg._sparse.layouts import banded, grouped, grouping
from jaxcg._sparse.pattern import Pattern

Layout = banded.Banded | grouped.Grouped


def planned(pattern: Pattern, beside: int = 0) -> tuple[Layout, np.ndarray]:
    """An empty layout, and each entry's slot in it. `beside` is as for `group_widths`."""
    layout, slots = banded.plan(pattern) or grouping.plan(pattern, beside=beside)
    if layout.slot_count >= 2**31:
        raise ValueError(f"`A` must fit 2³¹ stored entries; it needs {layout.slot_count:,}.")
    return layout, slots


def filled(layout: Layout, slots: np.ndarray, values: np.ndarray) -> Any:
    stored: Any = np.zeros(layout.slot_count, values.dtype)
    stored[slots] = values
    return layout.holding(layout.split(stored))

"""The worth of a refresh slot on a node that has too few."""

import numpy as np

from edge_agent.core.arrays import Floats
from edge_agent.core.items import Items


def next_slot_price(items: Items, slot_price: Floats, price: Floats, weight: Floats) -> Floats:
    """One step towards the surcharge at which the node's items would just fill its slots.

    Under steady demand the best interval between refreshes is `sqrt(2 * price / weight)`, and
    an item whose best interval passes the age cap is best left alone.
    """
    # The floor lets the surcharge grow from zero where fetches are free.
    charged = price + slot_price + 1e-3 * weight + 1e-12
    rate = np.minimum(np.sqrt(weight / (2 * charged)), 1)
    rate *= np.clip(3 * rate * items.age_cap - 2.5, 0, 1)
    wanted = items.node_sum(rate)
    typical = items.node_sum(rate * charged) / np.maximum(wanted, 1e-12)
    load = np.clip(wanted / np.maximum(items.slots, 0.5), 0.5, 3)
    stepped: Floats = np.maximum(
        slot_price + np.maximum(typical, slot_price) * (np.sqrt(load) - 1), 0
    )
    return stepped

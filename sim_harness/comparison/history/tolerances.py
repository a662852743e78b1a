"""A first tolerance for a sensor, from what it measures or else from its values."""

import re
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from edge_agent.core.arrays import Floats
from sim_harness.histories.history import Series

Basis: TypeAlias = Literal["given", "quantity", "values", "text"]
"""Where a tolerance comes from."""


class _Quantity(NamedTuple):
    words: str
    units: tuple[str, ...]
    """Those that fit. The first ones, up to an empty one, give the quantity away by themselves."""
    usual: tuple[float, float]
    """A median outside this range is in some other unit."""
    tolerance: float


_QUANTITIES = (
    _Quantity("t|temp|temperatur[ae]?|dewpoint", ("°c", "℃", "degc", "", "c"), (-60, 45), 0.3),
    _Quantity("t|temp|temperatur[ae]?|dewpoint", ("°f", "℉", "degf", "", "f"), (-60, 250), 0.5),
    _Quantity("rh|hum|humidity|luftfeuchtigkeit|feuchte|moisture", ("%rh", "", "%"), (2, 100), 2),
    _Quantity("battery", ("", "%"), (15, 100), 5),
    _Quantity("pressure|luftdruck|baro", ("hpa", "mbar", ""), (600, 1100), 1),
    _Quantity("pressure|luftdruck|baro", ("", "pa"), (60_000, 110_000), 100),
    _Quantity("e?co2|dioxide", ("", "ppm"), (250, 5000), 50),
    _Quantity("lux|illuminance|light", ("lx", "lux", ""), (0, 2000), 50),
    _Quantity("pm|pm1|pm2|pm25|pm10", ("µg/m³", "μg/m³", ""), (0, 300), 5),
)
_OTHER_WORDS = "voltage|power|energy|current|rssi|linkquality|signal|uptime|speed|level|count"
_STEPS = (1, 0.5, 0.25, 0.2, 0.1, 0.05, 0.01, 0.001)
_FINEST_PARTS, _COARSEST_PARTS = 20, 3
"""Of the spread of the values."""


def propose_tolerance(series: Series) -> tuple[float, Basis]:
    """A round number, which is never finer than the steps in which the sensor reports."""
    numbers = series.numbers[~series.is_code & ~np.isnan(series.numbers)]
    if len(numbers) <= np.count_nonzero(series.is_code) or np.isin(numbers, (0, 1)).all():
        return 0.0, "text"
    if quantity := _quantity(series, float(np.median(numbers))):
        return float(max(quantity.tolerance, _resolution(numbers))), "quantity"
    low, high = np.quantile(numbers, [0.05, 0.95])
    spread = (high - low) or np.ptp(numbers) or abs(high)
    # A tolerance within the noise could not be kept.
    noise = 2 * np.median(np.abs(np.diff(numbers))) if len(numbers) > 1 else 0
    tolerance = np.clip(noise, spread / _FINEST_PARTS, spread / _COARSEST_PARTS)
    return max(_round(float(tolerance)), _resolution(numbers)), "values"


def _quantity(series: Series, median: float) -> _Quantity | None:
    unit = series.unit.lower().replace(" ", "")
    for quantity in _QUANTITIES:
        if unit in quantity.units[: quantity.units.index("")]:
            return quantity
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", " ".join(series.parts or [series.name]))
    # The last word counts, for `temperature_sensor_battery` is a battery.
    for word in reversed(re.findall(r"[^\W_]+", name.lower())):
        named = [one for one in _QUANTITIES if re.fullmatch(rf"({one.words})\d*", word)]
        if named or re.fullmatch(_OTHER_WORDS, word):
            fit = (q for q in named if unit in q.units and q.usual[0] <= median <= q.usual[1])
            return next(fit, None)
    return None


def _resolution(numbers: Floats) -> float:
    """The largest usual step of which nearly all the distinct numbers are multiples."""
    distinct = np.unique(numbers)
    for step in _STEPS if len(distinct) > 1 else ():
        if np.mean(np.abs(distinct / step - np.rint(distinct / step)) < 1e-6) > 0.9:
            return float(step)
    return 0.0


def _round(number: float) -> float:
    """The nearest of 1, 2 and 5 times a power of ten."""
    digits, _, power = f"{number:e}".partition("e")
    nearest = min((1, 2, 5, 10), key=lambda choice: abs(choice - float(digits)) / choice**0.5)
    return float(f"{nearest}e{power}")

"""Made-up series that behave like the values of real sensors. Each has a tolerance of 1."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from edge_agent.core.arrays import Floats
from sim_harness.tolerance.true_values import TrueValues, held

_HOUR, _DAY = 3600.0, 86_400.0


class _Draw:
    """The random parts from which one series is put together."""

    def __init__(self, random: np.random.Generator, epochs: int, epoch_seconds: float) -> None:
        self.random, self.epochs, self.step = random, epochs, epoch_seconds
        self.seconds = random.uniform(0, 7 * _DAY) + np.arange(epochs) * epoch_seconds
        self.day = (self.seconds // _DAY).astype(int)
        self.hour = self.seconds % _DAY / _HOUR

    def between(self, low: float, high: float) -> float:
        """A number whose logarithm is uniform."""
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def chance(self, share: float) -> bool:
        return bool(self.random.random() < share)

    def white(self) -> Floats:
        return self.random.standard_normal(self.epochs)

    def lagged(self, values: Floats, seconds: float) -> Floats:
        """The values as something with this time constant follows them."""
        keep = np.exp(-self.step / seconds)
        return np.asarray(lfilter([1 - keep], [1, -keep], values - values[0]) + values[0])

    def wander(self, seconds: float) -> Floats:
        """Noise of variance 1 that forgets itself in this long."""
        keep = np.exp(-self.step / seconds)
        kicks = self.white() * np.sqrt(1 - keep**2)
        kicks[0] = self.random.standard_normal()
        return np.asarray(lfilter([1], [1, -keep], kicks))

    def each_day(self, spread: float) -> Floats:
        return np.asarray(self.random.normal(0, spread, self.day[-1] + 1)[self.day])

    def routine(self) -> Floats:
        """How lively each time is, with a mean near 1: a night, some busy hours, a weekend."""
        hour = self.hour + self.each_day(self.between(0.1, 1.5))
        if self.chance(0.4):
            hour -= (self.day % 7 >= 5) * self.random.uniform(0, 3)
        lively = self.between(0.01, 0.5) + (hour % 24 > self.random.uniform(5, 10)) * 0.5
        for _ in range(self.random.integers(1, 4)):
            away = (hour - self.random.uniform(6, 23) + 12) % 24 - 12
            lively += self.between(0.5, 8) * np.exp(-((away / self.between(0.3, 3)) ** 2))
        return np.asarray(lively / lively.mean())

    def liveliness(self) -> Floats:
        """A positive factor with calm and wild spells, and often with a daily routine."""
        spells = self.random.uniform(0, 1) * self.wander(self.step * self.between(10, 1500))
        return np.asarray(np.exp(spells) * (self.routine() if self.chance(0.5) else 1))

    def events(self, mean_seconds: float, liveliness: Floats) -> Floats:
        """Impulses of many sizes, and 0 between them."""
        rate = self.step / mean_seconds * liveliness / liveliness.mean()
        sizes = np.exp(self.random.uniform(0.2, 1.1) * self.white())
        return np.asarray((self.random.random(self.epochs) < rate) * sizes)

    def sunshine(self) -> Floats:
        height = self.random.uniform(-0.45, 0.45) - np.cos(self.hour * np.pi / 12)
        clear = np.maximum(height, 0) ** self.random.uniform(0.8, 2)
        if self.chance(0.4):
            away = (self.hour - self.random.uniform(8, 16)) / self.between(0.7, 3)
            clear *= 1 + self.between(0.5, 8) * np.exp(-(away**4))
        clouds = self.between(0.1, 2) * self.wander(self.between(600, 2 * _HOUR))
        weather = self.between(0.5, 2.5) * self.wander(self.between(0.3, 3) * _DAY)
        return np.asarray(clear * (0.12 + 1 / (1 + np.exp(clouds + weather - 0.5))))

    def timetable(self) -> Floats:
        """1 in some stretches of most days, and else 0."""
        is_on, spread = np.zeros(self.epochs, bool), self.between(0.03, 1.5)
        start = self.random.uniform(5, 9)
        for _ in range(self.random.integers(1, 4)):
            stop = start + self.between(1, 10)
            is_on |= (
                (self.hour > start + self.each_day(spread))
                & (self.hour < stop + self.each_day(spread))
                & (self.each_day(1) < self.random.uniform(0.5, 3))
            )
            start = stop + self.between(0.7, 8)
        if self.chance(0.5):
            is_on &= self.day % 7 < 5
        if self.chance(0.5):
            is_on &= self.wander(self.between(0.5, 4) * _HOUR) < self.random.uniform(0.7, 2)
        return is_on.astype(float)


def _unit(values: Floats) -> Floats:
    """Scaled so that a change over a few epochs is about 1."""
    return np.asarray(values / (np.std(values[6:] - values[:-6]) + 1e-9))


def _walk(draw: _Draw) -> Floats:
    kicks = draw.white() * draw.liveliness()
    if draw.chance(0.3):
        kicks *= np.exp(0.7 * draw.white())
    kicks[0] = 0
    walk = draw.lagged(kicks, draw.step * draw.between(10, 5000))
    return draw.lagged(walk, draw.step * draw.between(0.2, 30))


def _weather(draw: _Draw) -> Floats:
    warmth = draw.lagged(draw.sunshine(), draw.between(0.5, 12) * _HOUR)
    fronts = draw.lagged(draw.wander(draw.between(1, 6) * _DAY), draw.between(1, 12) * _HOUR)
    gusts = draw.wander(draw.between(0.2, 4) * _HOUR) * (0.3 + warmth / (warmth.std() + 1e-9))
    values = _unit(warmth) + draw.between(0.1, 2) * _unit(fronts)
    values += draw.between(0.03, 0.7) * _unit(gusts)
    if draw.chance(0.25):
        return np.asarray(-np.maximum(values, np.quantile(values, draw.random.uniform(0.05, 0.4))))
    return draw.lagged(values, draw.between(0.02, 4) * _HOUR) * (1 if draw.chance(0.7) else -1)


def _light(draw: _Draw) -> Floats:
    daylight = draw.sunshine()
    lamps = draw.timetable() * draw.between(0.05, 4) * draw.chance(0.6)
    return np.asarray(daylight + lamps * (daylight.max() + 0.1) / 2)


def _room(draw: _Draw) -> Floats:
    heat = draw.timetable() * np.exp(draw.each_day(draw.between(0.05, 0.6)))
    if draw.chance(0.3):
        heat *= np.sin(draw.seconds / draw.between(200, 2000) + draw.wander(3 * _HOUR)) > -0.3
    heat = draw.lagged(draw.lagged(heat, draw.between(0.5, 12) * _HOUR), draw.between(60, 2400))
    values = _unit(heat) + draw.between(0.05, 1.5) * _unit(_weather(draw))
    return np.asarray(
        values + draw.between(0.05, 1) * _unit(_bursts(draw)) * draw.random.choice([-1, 1])
    )


def _bursts(draw: _Draw) -> Floats:
    """Quick rises and slow returns, as after a shower or cooking."""
    events = draw.events(draw.step * draw.between(30, 400), draw.liveliness())
    events[0] = 0
    fall = draw.step * draw.between(2, 60)
    values = draw.lagged(events, fall) + draw.between(0.1, 3) * draw.lagged(events, 8 * fall)
    values = _unit(draw.lagged(values, draw.step * draw.between(0.2, 4)))
    return values + draw.between(0.03, 0.6) * _unit(_walk(draw))


def _soil(draw: _Draw) -> Floats:
    wet_spells = np.exp(draw.random.uniform(0.5, 2.5) * draw.wander(draw.between(3, 48) * _HOUR))
    rain = draw.events(draw.between(0.2, 4) * _DAY, wet_spells)
    rain[0] = 0
    rain = draw.lagged(rain, draw.between(0.1, 4) * _HOUR)
    moisture = draw.lagged(rain, draw.between(2, 20) * _DAY)
    moisture += draw.between(0.01, 0.3) * draw.lagged(rain, draw.between(2, 24) * _HOUR)
    return _unit(moisture) + draw.between(0.02, 0.5) * _unit(_weather(draw))


def _tides(draw: _Draw) -> Floats:
    tide = np.zeros(draw.epochs)
    for hours, most in ((12.42, 2), (12, 0.5), (23.93, 1), (25.82, 1), (6.21, 0.2)):
        angle = 2 * np.pi * (draw.seconds / _HOUR / hours + draw.random.random())
        tide += draw.between(most / 8, most) * np.sin(angle)
    if draw.chance(0.5):
        # A front of other water passes the sensor with the tide.
        tide = np.tanh(draw.between(0.5, 3) * (tide / tide.std() + 1.5 * draw.wander(3 * _DAY)))
        eddies = draw.wander(draw.between(0.2, 3) * _HOUR) * (1.1 - tide**2)
        tide = _unit(tide) + draw.between(0.2, 1.5) * _unit(eddies)
    return _unit(tide) + draw.between(0.05, 1) * _unit(_walk(draw))


def _cycles(draw: _Draw) -> Floats:
    """A machine that switches itself, as a refrigerator does."""
    period = draw.between(20, 400)
    pace = np.exp(draw.between(0.02, 0.5) * draw.wander(draw.step * period * 3))
    is_on = np.cumsum(pace / period) % 1 < draw.random.uniform(0.15, 0.6)
    return draw.lagged(is_on.astype(float), draw.step * period * draw.between(0.01, 1))


def _steps(draw: _Draw) -> Floats:
    is_event = draw.events(draw.step * draw.between(30, 600), draw.liveliness()) > 0
    is_event[0] = True
    return held(draw.white(), is_event)


def _switch(draw: _Draw) -> Floats:
    if draw.step >= 60 and draw.chance(0.4):
        return draw.timetable()
    starts = draw.events(draw.step * draw.between(60, 800), draw.liveliness())
    epoch = np.arange(draw.epochs)
    ends = np.maximum.accumulate((epoch + starts * draw.between(3, 100)) * (starts > 0))
    return (epoch < ends).astype(float)


def _noise(draw: _Draw) -> Floats:
    """Mostly noise, of a size that comes and goes, as of wind or traffic."""
    level = draw.lagged(draw.liveliness(), draw.step * draw.between(1, 20))
    noise = draw.wander(draw.step * draw.between(0.1, 3)) * level ** draw.random.uniform(0, 1)
    return np.asarray(
        _unit(noise) + draw.between(0.05, 2) * _unit(level) * draw.random.choice([-1, 1])
    )


_KINDS: dict[str, tuple[Callable[[_Draw], Floats], float, float]] = {
    # The generator, its share of a mix, and the shortest epoch in seconds at which it is of use.
    "walk": (_walk, 3, 0),
    "weather": (_weather, 4, 60),
    "light": (_light, 2.5, 60),
    "room": (_room, 4, 30),
    "bursts": (_bursts, 2.5, 0),
    "soil": (_soil, 1.5, 300),
    "tides": (_tides, 1.5, 120),
    "cycles": (_cycles, 0.6, 0),
    "steps": (_steps, 0.5, 0),
    "switch": (_switch, 0.8, 0),
    "noise": (_noise, 1.5, 0),
}
KINDS = tuple(_KINDS)
_EPOCH_SECONDS = (1, 5, 15, 60, 60, 120, 300, 300, 600, 600, 600, 600, 900, 900, 1800, 1800, 3600)


def generate(kind: str, random: np.random.Generator, epochs: int, epoch_seconds: float) -> Floats:
    """A series of one of `KINDS`, scaled so that a tolerance of 1 is one that a user might set."""
    draw = _Draw(random, max(epochs, 64), epoch_seconds)
    values = _KINDS[kind][0](draw)
    if kind == "switch":
        return 4 * values[:epochs]
    if draw.chance(0.15):
        is_other = draw.wander(draw.step * draw.epochs / 2) > 0.3
        other = _unit(_KINDS[kind][0](draw)) * draw.between(0.3, 3)
        values = np.cumsum(np.where(is_other, *np.diff([other, _unit(values)], prepend=0)))
    values = values / _tolerance(draw, values, kind)
    return _as_measured(draw, values, is_noisy=kind != "light")[:epochs]


def generate_any(random: np.random.Generator, epochs: int) -> TrueValues:
    """One series of a random kind, with epochs of between a second and an hour."""
    epoch_seconds = float(random.choice(_EPOCH_SECONDS))
    shares = np.array([share * (epoch_seconds >= least) for _, share, least in _KINDS.values()])
    kind = KINDS[random.choice(len(KINDS), p=shares / shares.sum())]
    return TrueValues(generate(kind, random, epochs, epoch_seconds)[None], epoch_seconds)


def _tolerance(draw: _Draw, values: Floats, kind: str) -> float:
    """About the tolerance that a fixed interval of some epochs keeps for 95% of the time."""
    interval = draw.between(2.5, 40)
    if _KINDS[kind][2] and kind != "soil":
        interval = min(interval, max(4 * _HOUR / draw.step, 4))
    first = draw.random.integers(0, draw.epochs - 41, 2000)
    changes = np.abs(
        values[first + draw.random.integers(0, int(interval) + 1, 2000)] - values[first]
    )
    tolerance = np.quantile(changes, 0.95) * (draw.between(0.4, 1.2) if kind == "noise" else 1)
    return max(float(tolerance), 0.02 * float(np.std(values)), 1e-9)


def _as_measured(draw: _Draw, values: Floats, is_noisy: bool) -> Floats:
    """With an instrument's noise, glitches, resolution and pauses."""
    if is_noisy and draw.chance(0.6):
        values = values + draw.between(0.01, 0.25) * draw.white()
    if draw.chance(0.1):
        values = values + draw.events(draw.step * draw.between(60, 2000), draw.liveliness()) * 2
    if draw.chance(0.6):
        resolution = 1 / draw.random.choice([1, 1.5, 2, 2, 3, 3, 5, 5, 10, 20, 0.7])
        values = np.round(values / resolution) * resolution
    if draw.chance(0.15):
        is_reported = draw.random.random(draw.epochs) < draw.random.uniform(0.3, 0.9)
        is_reported[0] = True
        values = held(values, is_reported)
    return values

"""The wait for one server with general service, and the sojourn, from their Laplace transforms.

A function that is damped by exp(-sigma t) and repeated with a long period is a Fourier series, whose
coefficients are its transform on the line Re s = sigma (Dubner and Abate, 1968). A smooth filter on the
coefficients makes the series converge quickly wherever the function is smooth.

Where service times have atoms it is not: it has jumps and kinks at their sums. But the transform is then

    jumps(z) + kinks(z) / s + bends(z) / s^2 + O(1 / s^3),        z = E exp(-s S),

with three polynomials, whose parts are known in time. They are taken out of the series and added back
exactly. The series is doubled in length until two lengths agree, and a value that misses 1e-7 warns.

The error is absolute, about 1e-13 at best. If the tail falls as exp(-eta t), a small value is read again on a
line moved left by eta, which makes the error relative.

References
----------
H. Dubner and J. Abate, "Numerical inversion of Laplace transforms by relating them to the finite Fourier
cosine transform", Journal of the ACM 15 (1968), 115-123.

J. Abate and W. Whitt, "The Fourier-series method for inverting transforms of probability distributions",
Queueing Systems 10 (1992), 5-88.

What a route must say of the wait for one server with general service, for `inversion` to read it.
"""

import itertools
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib.distributions.base import Part
from qbdlib.distributions.mixed import NO_ATOMS, TIE, Atoms
from qbdlib.distributions.panels import from_the_top
from qbdlib.numerics.laplace_inversion import smooth_filter
from qbdlib.processes.general.atom_sums import atom_sums, merged
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.processes.general.lst_by_fft import Complex, ContourValues, lst_on_contour


class WaitingTimeTransform(Shareable, ABC):
    """The transform of a wait: `jumps`(z) for those who find nobody, and `busy` for the rest."""

    law: GeneralDistribution
    rate: float
    """Of arrivals."""
    clock: float
    """The fastest rate of the arrivals' phases."""
    jumps: Array
    busy_mass: float
    mean: float
    most_ahead: float = math.inf

    @abstractmethod
    def busy(self, line: ContourValues) -> Complex: ...

    @abstractmethod
    def kinks_and_bends(self) -> tuple[Array, Array]:
        """The polynomials in z that `busy` has over s and over s^2."""

    @abstractmethod
    def series(self, order: int) -> Array:
        """E W^k / k! from k = 0 on, in units of the mean service; the last is inf if that moment is."""

    @cached_property
    def decay(self) -> float:
        """The eta of a tail that falls as exp(-eta t), or 0."""
        return 0.0

    def to_avoid(self) -> Array:
        """Real parts at which the formula for `busy` is 0 / 0."""
        return np.zeros(1)

    @cached_property
    def wait_probability(self) -> float:
        """A member of a batch need not wait for those ahead, if their services can be 0."""
        ahead = np.arange(len(self.jumps))
        return self.busy_mass + float(self.jumps @ (1 - self.law.cdf(0) ** ahead))


def service_series(law: GeneralDistribution, order: int) -> Array:
    """E S^k / k! from k = 0 on, in units of the mean."""
    return law.moments_beyond(-1, order, law.mean()) / np.cumprod(np.maximum(np.arange(order + 1.0), 1))


_PERIOD = 8  # times the latest time that a series serves; rounding then grows by exp(28 / 8) at most
_DAMPINGS = np.arange(28.0, 32.0)  # over one period, so that the next adds 1e-12 of its own tail
_FEWEST_TERMS, _MOST_TERMS = 2**10, 2**18
_FOR_RIPPLES = 2**13
_FIRST_ATOMS = 100
_TERMS_IN_A_ROW = 2**7
_STIFF = 30  # changes of phase in a service; with more, a bend is too sharp to be seen, and is left in


class _Known(NamedTuple):
    """What is taken out of the series: some of the `jumps`, and two polynomials for the kinks and the bends.

    `steps` are the atoms of the jumps, without those of one service, and `ramps` those of the two `corners`.
    Atoms that were too many to list may cause an error of `doubt`.
    """

    jumps: Array
    corners: Array = np.zeros((2, 1))
    steps: Atoms = NO_ATOMS
    steps_beyond: float = 0.0
    ramps: tuple[Atoms, Atoms] = (NO_ATOMS, NO_ATOMS)
    doubt: float = 0.0


class _Series(NamedTuple):
    """For the tail and the density: the filtered terms, and their excess over those of half the length."""

    real: float
    period: float
    terms: dict[Part, Complex]

    def read(self, part: Part, t: Array) -> tuple[Array, Array]:
        """The values and their errors."""
        terms, angles = self.terms[part], 2j * math.pi * t / self.period
        within = np.exp(np.outer(np.arange(_TERMS_IN_A_ROW), angles))
        rows = np.exp(np.outer(np.arange(0, terms.shape[1], _TERMS_IN_A_ROW), angles))
        value, excess = (terms.reshape(2, -1, _TERMS_IN_A_ROW) @ within * rows).sum(axis=1)
        scale = 2 / self.period * np.exp(self.real * t)
        return scale * value.real, scale * np.abs(excess)


class Inverter(Shareable):
    """Of the wait, or with one `own` service added. Times within an octave share their series."""

    def __init__(self, waits: WaitingTimeTransform, own: int) -> None:
        self.waits, self.law, self._own = waits, waits.law, own
        self.jumps = np.append(np.zeros(own), waits.jumps)
        self._knowns: dict[int, _Known] = {}
        self._all_series: dict[tuple[int, int, float], _Series] = {}

    @property
    def _ramp_rate(self) -> float:
        return max(min(self.waits.rate, 1 / self.law.mean()), 4 * self.waits.decay)

    def octave(self, t: Array) -> Array:
        return np.ceil(np.log2(t / self.law.grain))

    def known(self, octave: int) -> _Known:
        if (known := self._knowns.get(octave)) is None:
            known = self._take_out(self.law.grain * 2.0**octave * (1 + 4 * TIE))
            self._knowns = self._knowns | {octave: known}
        return known

    @cached_property
    def _corners(self) -> Array:
        """The same as polynomials over s + rate and its square, so that their parts in time die away."""
        kinks, bends = (np.append(np.zeros(self._own), part) for part in self.waits.kinks_and_bends())
        corners = np.zeros((2, len(bends)))
        corners[0, : len(kinks)] = kinks
        if self.waits.clock * self.law.mean() < _STIFF:
            corners[1] = bends + 2 * self._ramp_rate * corners[0]
        return corners

    def _take_out(self, upto: float) -> _Known:
        law, jumps = self.law, self.jumps
        if not len(law.atoms.points) or (law.spread is not None and upto > law.spread.edges[0]):
            return _Known(jumps[:2])
        sums = list(itertools.islice(atom_sums(law, upto), max(len(jumps), self._corners.shape[1])))
        largest_atom = sums[-1][0].masses.max(initial=0)
        used = max(len(sums), 2)

        def added(weights: Array) -> Atoms:
            pairs = zip(weights, sums, strict=False)
            parts = [(atoms.points, weight * atoms.masses) for weight, (atoms, _) in pairs]
            return merged(*map(np.concatenate, zip(*parts, strict=True)))

        several = np.append([0, 0], jumps[2:used])[: len(sums)]
        beyond = float(several @ [mass for _, mass in sums[: len(several)]])
        corners = self._corners[:, : len(sums)]
        ramps = added(corners[0]), added(corners[1])
        doubt = float(jumps[used:].sum() * largest_atom)
        return _Known(jumps[:used], corners, added(several), beyond, ramps, doubt)

    def _series(self, octave: int, count: int, tilt: float) -> _Series:
        if (series := self._all_series.get((octave, count, tilt))) is None:
            series = self._new_series(octave, count, tilt)
            self._all_series = self._all_series | {(octave, count, tilt): series}
        return series

    def _new_series(self, octave: int, count: int, tilt: float) -> _Series:
        known, period = self.known(octave), _PERIOD * self.law.grain * 2.0**octave
        choices = _DAMPINGS / period - tilt
        real = float(choices[np.abs(choices[:, None] - self.waits.to_avoid()).min(axis=1).argmax()])
        s, z, _ = line = lst_on_contour(self.law, real, period, count)
        left_in = self.jumps * (np.arange(len(self.jumps)) >= len(known.jumps))
        rest = z**self._own * self.waits.busy(line) + polyval(z, left_in)
        kinks, bends = polyval(z, known.corners.T)
        ramps = (kinks + bends / (s + self._ramp_rate)) / (s + self._ramp_rate) ** 2
        mass = self.waits.busy_mass + left_in.sum()
        share = np.arange(count) / count
        filters = np.array([smooth_filter(share), smooth_filter(share) - smooth_filter(2 * share)])
        filters[:, 0] /= 2
        tail, density = (mass - rest) / s + ramps, rest - s * ramps
        return _Series(real, period, {"sf": filters * tail, "density": filters * density})

    def _in_time(self, part: Part, known: _Known, t: Array) -> Array:
        """What was taken out."""
        reached = t * (1 + TIE) if len(self.law.atoms.points) else t
        one = known.jumps[1] if len(known.jumps) > 1 else 0.0
        values = (
            one * (self.law.sf(reached) if part == "sf" else self.law.pdf(t)) if one else np.zeros(len(t))
        )
        if part == "sf":
            later = np.searchsorted(known.steps.points, reached, side="right")
            values += from_the_top(known.steps.masses)[later] + known.steps_beyond
        for i, time in enumerate(t if len(known.ramps[0].points) else []):
            (points, kinks), (_, bends) = (atoms.up_to(reached[i]) for atoms in known.ramps)
            since = time - points
            ramps = since * (kinks + since * bends / 2)
            shapes = -ramps if part == "sf" else kinks + since * bends - self._ramp_rate * ramps
            values[i] += shapes @ np.exp(-self._ramp_rate * since)
        return np.asarray(values)

    def _first_count(self, octave: int) -> int:
        """Enough terms to see a ripple as fine as one service; two shorter series could agree without it."""
        law, latest = self.law, self.law.grain * 2.0**octave
        ahead = len(self.jumps) if self.waits.most_ahead == math.inf else self.waits.most_ahead
        finest, most = law.mean(), _FEWEST_TERMS
        if len(law.atoms.points):
            steps = np.diff(law.atoms.points[:_FIRST_ATOMS], append=math.inf)
            finest, most = min(finest, float(np.median(steps))), _FOR_RIPPLES
        if latest < 4 * ahead * law.mean() and latest * law.scv < 8 * law.mean():  # the services keep in step
            most = _MOST_TERMS
        wanted = 3 * _PERIOD * latest / finest  # at a third of the length, the two filters differ most
        return int(2 ** math.ceil(math.log2(min(max(wanted, _FEWEST_TERMS), most))))

    def read(self, part: Part, t: Array, aim: float, tilt: float = 0.0) -> tuple[Array, Array]:
        """The values at positive times, and their errors; those of a density are times a typical service."""
        values, errors = np.empty(len(t)), np.empty(len(t))
        octaves = self.octave(t)
        unit = self.law.mean() if part == "density" else 1.0
        aims = aim * np.exp(-tilt * t) * max(self.waits.wait_probability, 1e-200)
        for octave in np.unique(octaves).astype(int).tolist():
            (open_,) = np.nonzero(octaves == octave)
            known = self.known(octave)
            in_time = np.zeros(len(t))
            in_time[open_] = self._in_time(part, known, t[open_])
            count = self._first_count(octave)
            while len(open_) and count <= _MOST_TERMS:
                value, error = self._series(octave, count, tilt).read(part, t[open_])
                values[open_], errors[open_] = value + in_time[open_], error * unit + known.doubt
                open_, count = open_[error * unit > aims[open_]], 2 * count
        return values, errors

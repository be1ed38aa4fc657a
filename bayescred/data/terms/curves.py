"""s(x): a curve, held as a table of log effects at knots and read between them along a line.

It is a slope plus a bend, each with its own sigma. The bend is a cubic smoothing spline: a random
walk of the second order, less its straight part (Wahba, 1978). Both have a variance of sigma
squared over the book's exposure, so the column's unit does not matter.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import interpolate

from bayescred.data import checks
from bayescred.data.schema.storable import storable
from bayescred.data.terms.axis import Axis, at_quantiles, leading_directions, tally
from bayescred.data.terms.term import (
    Blend,
    FunctionTerm,
    Kind,
    Listing,
    Scale,
    Setting,
    Written,
    in_formulas,
)
from bayescred.errors import DataError

_EVERY_VALUE = 128  # with up to this many distinct values, each is a knot
_KNOTS = 40  # otherwise this many at quantiles, and as many again at even distances
_BENDS = 20
_TAIL, _TAIL_LENGTH = 0.0025, 0.1  # its share of the exposure; its scale, over the bulk's width
_FINE = 4096  # codes between one knot and the next
# Of a monotone curve. The spread is the s.d. of their logs; a wide one lets a stretch be level.
_STEPS, _STEP_SPREAD, _STEP_LIKENESS = 10, 2.0, 0.5
_DIRECTIONS = {"increasing": 1, "decreasing": -1}


def _knots(places: np.ndarray, shares: np.ndarray) -> np.ndarray:
    if len(places) <= _EVERY_VALUE:
        return places
    even = np.linspace(places[0], places[-1], _KNOTS + 1)[1:-1] - 1e-9 * np.ptp(places)
    after = np.searchsorted(places, even)
    # Both sides of a wide gap, so that no knot lies far from the book's values.
    before = (after - 1)[np.diff(places)[after - 1] > np.ptp(places) / _KNOTS]
    return places[np.unique([*at_quantiles(shares, _KNOTS), *after, *before, len(places) - 1])]


def _with_short_tails(t: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Distances beyond the bulk of the book count by their logs. A spline's variance grows with the
    cube of the distance, so a stray value, such as a car aged 99, could otherwise pay anything."""
    low, high = t[np.searchsorted(np.cumsum(shares), [_TAIL, 1 - _TAIL])]
    if low == high:
        return t
    within, length = np.clip(t, low, high), _TAIL_LENGTH * (high - low)
    shortened = within + np.sign(t - within) * length * np.log1p(np.abs(t - within) / length)
    return (shortened - shortened[0]) / np.ptp(shortened)


def _codes(places: np.ndarray, knots: np.ndarray) -> np.ndarray:
    codes, found = pd.factorize(places)
    return np.rint(_FINE * np.interp(found, knots, np.arange(len(knots)))).astype(np.int64)[codes]


def _blend(codes: np.ndarray) -> Blend:
    below, past = np.divmod(codes, _FINE)
    if not past.any():
        return Blend(below[None])
    return Blend(np.array([below, below + (past > 0)]), np.array([_FINE - past, past]) / _FINE)


@in_formulas
@dataclass(frozen=True, eq=False)
class Curve(FunctionTerm):
    function = "s"
    kind = Kind(
        "curve",
        "curve_point",
        "value's rate over the book's typical one",
        "s.d. over the book of a curve's bend, or of its slope",
        sigma_scale=0.5,
        mean_one=False,
        sigma_freedom=4,  # one sharp turn needs a sigma many times the curve's own spread
    )

    axis: Axis
    knots: np.ndarray
    table: np.ndarray  # the basis

    @classmethod
    def learn(cls, written: Written, table: pd.DataFrame, weight: np.ndarray) -> FunctionTerm:
        name, direction = written.name, _direction(written)
        axis = Axis.of(table, written.inputs[0], name)
        places, shares = tally(axis.places(table), weight)
        if len(places) < 3:
            raise DataError(
                f"Column {axis.input!r} has only {checks.listed(map(axis.label, places))}, too few "
                f"distinct values for the curve {name}, which needs three. "
                + ("Write it as a plain rating factor." if len(places) == 2 else "Remove it.")
            )
        knots = _knots(places, shares)
        entries, parts = _blend(_codes(places, knots))
        each = np.broadcast_to(shares if parts is None else parts * shares, entries.shape)
        at_knots = np.bincount(entries.ravel(), each.ravel())
        t = (knots - knots[0]) / np.ptp(knots)
        if direction:
            steps = direction * _ramps(t, at_knots)
            return MonotoneCurve(name, written.columns, written.inputs, axis, knots, steps)
        t = _with_short_tails(t, at_knots)
        line = t - at_knots @ t
        low, high = np.minimum.outer(t, t), np.maximum.outer(t, t)
        straight = np.column_stack([np.ones(len(t)), line])
        bends = leading_directions(low**2 * (3 * high - low), straight, at_knots, _BENDS)
        basis = np.column_stack([bends, line / np.sqrt(at_knots @ line**2)])
        return cls(name, written.columns, written.inputs, axis, knots, basis)

    @property
    def labels(self) -> list[object]:
        return [self.axis.label(knot) for knot in self.knots]

    def __len__(self) -> int:
        return len(self.knots)

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        return _codes(self.axis.places(table), self.knots)

    def known(self, codes: np.ndarray) -> np.ndarray:
        return codes

    def blend(self, known: np.ndarray) -> Blend:
        return _blend(known)

    @property
    def basis(self) -> np.ndarray:
        return self.table

    @property
    def scales(self) -> list[Scale]:
        return [Scale(self.name, self.table.shape[1] - 1), Scale(f"{self.name} slope", 1)]

    @property
    def law(self) -> str:
        return (
            f"a slope and a smooth bend in {self.axis.input}, each Normal(0, curve_sigma) in logs"
        )

    def listing(self) -> Listing:
        return Listing(_FINE * np.arange(len(self)), self.labels)

    def listed_in(self, codes: np.ndarray) -> np.ndarray:
        return (codes + _FINE // 2) // _FINE

    @property
    def line(self) -> Axis:
        return self.axis

    def remark(self, table: pd.DataFrame) -> str | None:
        return self.axis.remark(table)

    def beyond(self, table: pd.DataFrame) -> list[str]:
        return list(filter(None, [self.axis.beyond(table)]))


def _direction(written: Written) -> int:
    """1 or -1 for a monotone curve, and 0 for a free one."""
    if len(written.inputs) != 1:
        raise DataError(
            f"{written.name} needs one column, as in s(age). For two, add a curve for each and "
            "their interaction: s(age) + s(bonus) + ti(age, bonus)."
        )
    written.refuse_options("monotone")
    if (monotone := written.options.get("monotone")) is None:
        return 0
    if not isinstance(monotone, str) or monotone not in _DIRECTIONS:
        raise DataError(
            f"In {written.name}, monotone= must be 'increasing' or 'decreasing', not {monotone!r}."
        )
    return _DIRECTIONS[monotone]


def _ramps(t: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Smooth rises from 0 to 1, one after another, less their means (Ramsay, 1988)."""
    if len(t) <= _STEPS + 1:
        ramps = np.tri(len(t), len(t) - 1, -1)
    else:
        # Half by distance and half by exposure, so that neither the bulk nor a tail goes without.
        rank = np.cumsum(shares) - shares / 2
        mixed = t + (rank - rank[0]) / np.ptp(rank)
        joints = np.interp(np.linspace(0, 2, _STEPS), mixed, t)
        splines = interpolate.BSpline.design_matrix(t, np.pad(joints, 2, mode="edge"), 2).toarray()
        ramps = np.cumsum(splines[:, :0:-1], axis=1)[:, ::-1]
        ramps = np.maximum.accumulate(ramps.round(12))  # rounding must not break the order
    return ramps - shares @ ramps


@storable
@dataclass(frozen=True, eq=False)
class MonotoneCurve(Curve):
    """A sum of ramps, each with a positive height. Neighbouring heights are somewhat alike."""

    kind = Kind(
        "monotone",
        "monotone_point",
        Curve.kind.effect_meaning,
        "expected change in a monotone curve's log from end to end",
        mean_one=False,
        averaged=True,
        positive=True,
    )

    @property
    def walk(self) -> np.ndarray:
        step = np.arange(self.table.shape[1])
        return _STEP_SPREAD * np.linalg.cholesky(_STEP_LIKENESS ** np.abs(step[:, None] - step))

    @property
    def scales(self) -> list[Scale]:
        return [Scale(self.name, self.table.shape[1])]

    @property
    def direction(self) -> str:
        return "increasing" if self.table[-1, 0] > self.table[0, 0] else "decreasing"

    @property
    def written(self) -> str:
        return f"s({self.axis.input}, monotone='{self.direction}')"

    @property
    def law(self) -> str:
        return (
            f"{self.direction} in {self.axis.input}, by log-normal steps of monotone_sigma in all"
        )

    def caution(self, codes: np.ndarray, setting: Setting) -> str | None:
        shared = set(self.columns)
        others = [own.name for own in setting.terms if own is not self and shared & {*own.columns}]
        if not others and not shared & set(setting.rated_columns):
            return None
        return (
            f"The curve {self.name} is {self.direction}, but other terms also read "
            f"{checks.listed(self.columns)}, so the premium need not be."
        )

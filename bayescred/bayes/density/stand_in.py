"""A polynomial that stands in for a large book's log-likelihood.

With much data the log-likelihood is nearly quadratic across the posterior, so thousands of exact
passes mostly repeat what a few gradients say. Only the likelihood is replaced: priors and anything
added still come from the PyMC model. `log_ratio_sd` then measures the error at fresh points. To
first order it bounds the bias of any posterior mean, in posterior standard deviations.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayescred.bayes.density.pattern_curves import PatternCurves
from bayescred.likelihoods.base import Evaluation, Likelihood
from bayescred.likelihoods.estimating.information import measured_information
from bayescred.likelihoods.log_link import LogLinkLikelihood
from bayescred.numerics.polynomial import Polynomial

LARGEST_ERROR = 0.02  # the Monte Carlo error of 4,000 independent draws is 0.016
DESIGN_SPREAD = 1.25  # over the posterior's own, so that its tails are interpolated
_MOST_CUBIC = 20  # dimensions; a full cubic has about a sixth of their cube as terms
_EQUATIONS_PER_TERM = 1.6
_FEWEST_GRADIENTS, _RIDGE_GRADIENTS = 24, 80
_SAMPLE_ROWS, _SPARE_GRADIENTS = 250_000, 6
_DIFFERENCE = 1e-3  # in posterior standard deviations
_FLAT = 1e-7  # a direction with less of the draws' or the gradients' spread is left out
_REACH = 1.5  # times the furthest design point; past it, only the quadratic grows
_OFFSET = 25.0  # times variance over mean; the best of several on simulated and real books
_END_QUANTILES = (0.002, 0.998, 0.01, 0.99, 0.03, 0.97)
_CLEARLY_WITHIN = LARGEST_ERROR / 4  # then half of the checks are enough
_BULK_CHECKS, _TAIL_CHECKS = 48, 16


@dataclass(frozen=True)
class _Scale:
    """From structures to the polynomial's coordinates. A positive parameter v enters as
    log(v + offset): like its log when it is well known, and like itself when it may be zero."""

    logged: np.ndarray
    offset: np.ndarray
    centre: np.ndarray
    axes: np.ndarray  # coordinates = (scaled - centre) @ axes
    inverse: np.ndarray

    def scaled(self, structures: np.ndarray) -> np.ndarray:
        out = structures.copy()
        out[:, self.logged] = np.log(structures[:, self.logged] + self.offset)
        return out

    def coordinates(self, structures: np.ndarray) -> np.ndarray:
        return (self.scaled(structures) - self.centre) @ self.axes

    def structures(self, coordinates: np.ndarray) -> np.ndarray:
        out = self.centre + coordinates @ self.inverse
        out[:, self.logged] = np.exp(out[:, self.logged]) - self.offset
        return out

    def stretch(self, structures: np.ndarray) -> np.ndarray:
        """The slope of each parameter in its scaled form."""
        out = np.ones_like(structures)
        out[:, self.logged] = structures[:, self.logged] + self.offset
        return out

    def slopes(self, structures: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        return (gradients * self.stretch(structures)) @ self.inverse.T


def _positive(likelihood: Likelihood, draws: np.ndarray) -> np.ndarray:
    """Which columns hold a parameter that lies between zero and infinity."""
    layout, out = likelihood.layout, np.zeros(likelihood.layout.size, bool)
    for name, parameter in layout.stored.items():
        limits = parameter.constraint
        out[layout.columns[name]] = limits.low == 0 and limits.high == np.inf
    return out & (draws.max(axis=0) > 0)


def less_skewed(likelihood: Likelihood, draws: np.ndarray) -> np.ndarray:
    """The normal approximation makes a variance log-normal. Near zero its posterior is closer to
    normal in its square root, with a shorter upper tail and a longer lower one."""
    out = draws.copy()
    for column in np.flatnonzero(_positive(likelihood, draws) & (draws.min(axis=0) > 0)):
        middle = np.median(draws[:, column])
        out[:, column] = middle * (1 + np.log(draws[:, column] / middle) / 2) ** 2
    return out


def _design(likelihood: Likelihood, draws: np.ndarray, count: int) -> np.ndarray:
    """Where to take gradients. The variances bend the likelihood most, so their ends are in."""
    ranked = np.argsort(draws[:, _positive(likelihood, draws)], axis=0)
    ends = ranked[(np.array(_END_QUANTILES) * (len(draws) - 1)).astype(int)]
    rest = np.linspace(0, len(draws) - 1, count).astype(int)
    return draws[np.union1d(ends.ravel()[:count], rest)]


def _scale(likelihood: Likelihood, draws: np.ndarray) -> _Scale:
    """White over the draws, in the directions on which the likelihood depends."""
    layout, logged = likelihood.layout, _positive(likelihood, draws)
    nothing = np.empty(0)
    offset = _OFFSET * draws[:, logged].var(axis=0) / draws[:, logged].mean(axis=0)
    scaled = _Scale(logged, offset, nothing, nothing, nothing).scaled(draws)
    centre, spread = scaled.mean(axis=0), scaled.std(axis=0)
    spread = np.where(np.ptp(scaled, axis=0) > 0, spread, 0)
    read = spread > 0
    project = np.eye(layout.size)
    if isinstance(likelihood, LogLinkLikelihood):
        read[[own.sigma_column for own in likelihood.predictor.components]] = False
        project = _without_flat_directions(likelihood, draws[0])
    unit = np.where(read, 1 / np.where(read, spread, 1), 0)
    _, sizes, turn = np.linalg.svd((scaled - centre) @ project * unit, full_matrices=False)
    kept = sizes > _FLAT * sizes[0]
    sizes, turn = sizes[kept] / np.sqrt(len(draws)), turn[kept]
    axes = project @ (turn * unit).T / sizes
    inverse = sizes[:, None] * turn * spread * read
    return _Scale(logged, offset, centre, axes, inverse)


def _without_flat_directions(likelihood: LogLinkLikelihood, structure: np.ndarray) -> np.ndarray:
    """A projection. Raising every period's effect and lowering the base rate changes no rate."""
    size = likelihood.layout.size
    if not likelihood.predictor.terms:
        return np.eye(size)
    information = measured_information(likelihood, structure).toarray()
    linear = np.r_[: likelihood.predictor.coefficients, likelihood.predictor.effect_columns]
    unit = np.maximum(information.diagonal()[linear], 1e-300) ** -0.5
    sizes, axes = np.linalg.eigh(information[np.ix_(linear, linear)] * unit * unit[:, None])
    flat = np.zeros((size, (sizes < 1e-10).sum()))
    flat[linear] = np.linalg.qr(axes[:, sizes < 1e-10] * unit[:, None]).Q
    return np.eye(size) - flat @ flat.T


def _ridges(likelihood: LogLinkLikelihood, scale: _Scale) -> tuple[np.ndarray, np.ndarray]:
    """Most of what is not quadratic is a function of one level's mean log rate, which a row of the
    information matrix gives. The common directions are the whole book's, and the family's own."""
    [structure] = scale.structures(np.zeros((1, len(scale.inverse))))
    information = measured_information(likelihood, structure).toarray()
    linear = np.r_[: likelihood.predictor.coefficients, likelihood.predictor.effect_columns]
    blocks = likelihood.experience.design.blocks()
    overall = information[0]  # the intercept, or else the first level
    rows = list(information[linear[1:]])
    for _, columns, all_levels in blocks[1:]:
        if all_levels:  # the base level
            rows.append(overall - information[columns].sum(axis=0))
        else:  # about the covariate's mean
            rows += [information[j] - information[j, 0] / overall[0] * overall for j in columns]
    own = [likelihood.layout.columns[p.name].start for p in likelihood.free_parameters]
    common = [overall, *np.eye(len(structure))[own]]

    def unit(directions: list[np.ndarray]) -> np.ndarray:
        forms = scale.inverse @ np.transpose(directions)
        sizes = np.linalg.norm(forms, axis=0)
        return forms[:, sizes > 0] / sizes[sizes > 0]

    return unit(rows), unit(common)


@dataclass(frozen=True)
class StandIn:
    scale: _Scale
    level: float  # the log-likelihood at the origin
    slope: np.ndarray
    hessian: np.ndarray
    rest: Polynomial
    reach: float
    curves: PatternCurves | None

    @classmethod
    def of(cls, likelihood: Likelihood, draws: np.ndarray, effort: int = 1) -> "StandIn | None":
        """`draws` are structures that cover the posterior, and `effort` multiplies the number of
        gradients. None if no polynomial suits the likelihood."""
        if (
            effort == 1
            and isinstance(likelihood, LogLinkLikelihood)
            and likelihood.work > 3 * _SAMPLE_ROWS
        ):
            rough = cls.of(likelihood.thinned(_SAMPLE_ROWS), draws)
            return rough and rough.corrected(likelihood, draws)
        scale, curves = _scale(likelihood, draws), None
        size = len(scale.inverse)
        if size <= _MOST_CUBIC:
            form = Polynomial.cubic(size)
            count = max(_FEWEST_GRADIENTS, int(_EQUATIONS_PER_TERM * len(form.monomials) / size))
        elif isinstance(likelihood, LogLinkLikelihood):
            form, count = Polynomial.of_ridges(*_ridges(likelihood, scale)), _RIDGE_GRADIENTS
            curves = PatternCurves.of(likelihood, draws)
        else:
            return None

        def unexplained(structures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, gradients = likelihood.loglik_and_gradient(structures)
            if curves:
                known = curves.loglik_and_gradient(structures)
                values, gradients = values - known.value, gradients - known.gradient
            return values, scale.slopes(structures, gradients)

        design = _design(likelihood, draws, effort * count)
        points = scale.coordinates(design)
        values, slopes = unexplained(design)
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            return None
        if size <= _MOST_CUBIC:
            centred = points - points.mean(axis=0)
            hessian = np.linalg.lstsq(centred, slopes)[0]
        else:
            near = scale.structures(_DIFFERENCE * np.eye(size + 1, size, -1))
            at_origin, *moved = unexplained(near)[1]
            hessian = (np.array(moved) - at_origin) / _DIFFERENCE
        hessian = (hessian + hessian.T) / 2
        rest = form.fitted(points, slopes - points @ hessian)
        level = np.mean(values - rest(points) - ((points @ hessian) * points).sum(axis=1) / 2)
        reach = _REACH * np.abs(points @ form.forms).max()
        return cls(scale, level, np.zeros(size), hessian, rest, reach, curves)

    def corrected(self, likelihood: Likelihood, draws: np.ndarray) -> "StandIn":
        """On a very large book the higher terms are so small that a sample gives them well enough.
        Only the slope and the curvature need the whole book."""
        design = draws[: len(self.hessian) + _SPARE_GRADIENTS]
        exact, rough = likelihood.loglik_and_gradient(design), self.loglik_and_gradient(design)
        points = self.scale.coordinates(design)
        slopes = self.scale.slopes(design, exact.gradient - rough.gradient)
        solved = np.linalg.lstsq(np.column_stack([np.ones(len(design)), points]), slopes)[0]
        bend = (solved[1:] + solved[1:].T) / 2
        tilt = (slopes - points @ bend).mean(axis=0)
        better = replace(self, slope=self.slope + tilt, hessian=self.hessian + bend)
        return replace(better, level=self.level + np.mean(exact.value - better.loglik(design)))

    def _held(self, points: np.ndarray) -> np.ndarray:
        """Far from where it was fitted, a cubic would climb without end."""
        furthest = np.abs(points @ self.rest.forms).max(axis=1, keepdims=True)
        return points / np.maximum(1, furthest / self.reach)

    def loglik(self, structures: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            points = self.scale.coordinates(structures)
        quadratic = ((self.slope + points @ self.hessian / 2) * points).sum(axis=1)
        curves = self.curves.loglik(structures) if self.curves else 0
        return self.level + quadratic + self.rest(self._held(points)) + curves

    def loglik_and_gradient(self, structures: np.ndarray) -> Evaluation:
        points = self.scale.coordinates(structures)
        slopes = self.slope + points @ self.hessian + self.rest.gradient(self._held(points))
        gradient = slopes @ self.scale.axes.T / self.scale.stretch(structures)
        if self.curves:
            gradient += self.curves.loglik_and_gradient(structures).gradient
        return Evaluation(self.loglik(structures), gradient)

    def widened(self, posterior: np.ndarray) -> np.ndarray:
        """Draws from a posterior, spread out to serve as the next stand-in's `draws`."""
        middle = np.median(posterior, axis=0)
        out = middle + DESIGN_SPREAD * (posterior - middle)
        logged = self.scale.logged
        out[:, logged] = np.maximum(out[:, logged], posterior[:, logged] / 2)
        return out

    def log_ratio_sd(self, likelihood: Likelihood, posterior: np.ndarray) -> float:
        """Of the exact likelihood over this one: at draws spread through the stand-in's own
        posterior, and at those furthest out in any one parameter."""
        points = self.scale.scaled(posterior)[:, np.ptp(posterior, axis=0) > 0]
        furthest = np.abs((points - points.mean(axis=0)) / points.std(axis=0)).max(axis=1)
        _, first = np.unique(furthest, return_index=True)  # a rejection repeats a draw
        bulk = np.linspace(0, len(posterior) - 1, _BULK_CHECKS).astype(int)
        checked = posterior[np.append(bulk, first[-_TAIL_CHECKS:])]
        error = likelihood.loglik(checked[1::2]) - self.loglik(checked[1::2])
        if not error.std() < _CLEARLY_WITHIN:
            error = np.append(error, likelihood.loglik(checked[::2]) - self.loglik(checked[::2]))
        return float(error.std(ddof=1)) if np.isfinite(error).all() else np.inf

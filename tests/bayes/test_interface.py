from contextlib import closing

import numpy as np
import pytest
from scipy import special

from bayescred.bayes.samplers.hamiltonian import Hamiltonian
from bayescred.bayes.samplers.interface import Settings
from bayescred.bayes.samplers.metropolis import Metropolis
from bayescred.bayes.samplers.modes import Modes, find_mode

SHAPES = np.array([1.0, 2.0, 4.0])


class LogGamma:
    """The logs of independent gammas: skewed, off centre, and with no model behind them."""

    start = np.zeros(3)

    def logp(self, points):
        return (SHAPES * points - np.exp(points)).sum(axis=1)

    def logp_and_gradient(self, points):
        return self.logp(points), SHAPES - np.exp(points)


SAMPLERS = {
    "metropolis": lambda density: Metropolis(Modes(find_mode(density, np.ones(3)), [], []), 1),
    "hamiltonian": lambda density: Hamiltonian(steep=np.empty(0, int)),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_needs_only_a_log_density(name):
    density, settings = LogGamma(), Settings(1000, 4, 150, 0.9, False, 1)
    with closing(SAMPLERS[name](density).runs(density, settings, np.random.default_rng(1))) as runs:
        chains = next(runs)
    points, sd = chains.points.reshape(4000, 3), np.sqrt(special.polygamma(1, SHAPES))
    np.testing.assert_allclose(chains.report.stats["lp"].ravel(), density.logp(points))
    assert (np.abs(points.mean(axis=0) - special.digamma(SHAPES)) < 0.1 * sd).all()
    np.testing.assert_allclose(points.std(axis=0), sd, rtol=0.1)
    assert not chains.report.is_last

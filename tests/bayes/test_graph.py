"""The interpreter gives what PyTensor gives, point by point."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from bayescred.bayes.density.graph import Program

POINTS = np.array([0.2, 0.7, 2.6])


def largest(x):
    values = pt.stack([x, 1 - x, 0.5])
    return values[values > 0.4].sum()


GRAPHS = {
    "whole numbers": lambda x: x * pt.reciprocal(3) + pt.reciprocal(4) + pt.reciprocal(x > 0),
    "one-byte numbers": lambda x: x * pt.exp(3) / pt.sqrt(7) * pt.log(3) + pt.sqrt(x > 0.5),
    "powers": lambda x: 2**x + x**-1 + x // 1 + (x > 1) + (x > 0.5),
    # Their shapes differ from point to point, so they have no batch.
    "a mask": pytest.param(largest, marks=pytest.mark.slow),
    "a range": pytest.param(lambda x: pt.arange(pt.ceil(3 * x)).sum(), marks=pytest.mark.slow),
}


@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
def test_a_graph_has_pytensors_values(graph):
    x = pt.scalar()
    theirs = pytensor.function([x], graph(x), mode=pytensor.Mode("py", None))
    [found] = Program([x], [graph(x)])(POINTS)
    np.testing.assert_allclose(found, [theirs(point) for point in POINTS], rtol=1e-14)


@pytest.mark.slow
def test_a_random_number_is_drawn_afresh_for_each_point():
    x = pt.scalar()
    [found] = Program([x], [x + pm.Normal.dist(0, 2)])(np.zeros(2000))
    assert found.std() == pytest.approx(2, rel=0.06)

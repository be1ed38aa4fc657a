"""PyTensor graphs run in NumPy for a batch of points, with nothing compiled.

Priors are a few hundred small operations. Interpreting them takes under a millisecond, where any
compiler would take seconds at every fit. A graph that cannot be run so is compiled by PyTensor.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_seeded
from pytensor.graph import Apply, Constant, Variable, vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import Add, Cast, Identity, Mul, Pow, Second
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape
from scipy import special

from bayescred.models.graphs import substituted
from bayescred.numerics.running.code_cache import checked_caches

type Step = Callable[..., Any]  # a node's inputs to its output, or to a list if it has several


def _performed(node: Apply) -> Step:
    node.op.prepare_node(node, None, None, "py")  # or reciprocal(4) is worked out in integers

    def step(*values: object) -> object:
        cells: list[list[object]] = [[None] for _ in node.outputs]
        node.op.perform(node, values, cells)
        return cells[0][0] if len(cells) == 1 else [cell[0] for cell in cells]

    return step


def _power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    """NumPy squares quickly only when the exponent is a plain number."""
    exponent = np.asarray(exponent)
    plain = exponent.size == 1 and exponent.ndim <= np.ndim(base)
    return np.asarray(base) ** (exponent.item() if plain else exponent)


def _elementwise(node: Apply) -> Step | None:
    scalar, dtype = node.op.scalar_op, node.outputs[0].dtype
    if isinstance(scalar, Second):
        return lambda like, value: value + np.zeros(np.shape(like), dtype)
    if isinstance(scalar, Cast | Identity):
        return lambda value: np.asarray(value, dtype)
    if isinstance(scalar, Pow) and dtype == node.inputs[0].dtype == "float64":
        return _power
    name, arguments, _ = getattr(scalar, "nfunc_spec", None) or ("", 0, 0)
    module = special if name.startswith("scipy.special.") else np
    function = getattr(module, name.rpartition(".")[2], None)
    if isinstance(scalar, Add | Mul) and all(own.dtype == dtype for own in node.inputs):
        return lambda *values: reduce(np.add if isinstance(scalar, Add) else np.multiply, values)
    if function is None or arguments != len(node.inputs) or len(node.outputs) > 1:
        return None
    # NumPy's types are not always PyTensor's: it takes log(2) in half precision from a one-byte 2.
    found = function(*(np.ones(1, own.dtype) for own in node.inputs))
    return function if found.dtype == dtype else None


def _blockwise(node: Apply) -> Step | None:
    """A loop over the batch, for an operation that PyTensor could not vectorise."""
    if node.op.batch_ndim(node) != 1 or len(node.outputs) > 1:
        return None
    if isinstance(node.op.core_op, Dot) and all(own.ndim == 3 for own in node.inputs):
        return np.matmul
    blanks = [pt.tensor(dtype=own.dtype, shape=own.type.shape[1:]) for own in node.inputs]
    core = _step(node.op.core_op.make_node(*blanks))

    def step(*values: np.ndarray) -> np.ndarray:
        count = max(map(len, values))
        return np.array([core(*(v[i % len(v), ...] for v in values)) for i in range(count)])

    return step


def _step(node: Apply) -> Step:
    """PyTensor's own Python code is right for every operation, but slow for the common ones."""
    op, quick = node.op, None
    if isinstance(op, Elemwise):
        quick = _elementwise(node)
    elif isinstance(op, Blockwise):
        quick = _blockwise(node)
    elif isinstance(op, Sum) and node.inputs[0].dtype == "float64":
        return lambda value: np.add.reduce(value, axis=op.axis)
    elif isinstance(op, DimShuffle) and op.shuffle == sorted(op.shuffle) and not op.drop:
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        return lambda value: np.asarray(value)[index]
    if quick:
        return quick
    perform = _performed(node)
    arrays = [isinstance(own, TensorVariable) for own in node.inputs]
    return lambda *values: perform(*(np.asarray(v) if a else v for v, a in zip(values, arrays)))


def _draws_afresh(inputs: list[TensorVariable], outputs: list[TensorVariable]) -> bool:
    """Whether a random number reaches the outputs. The interpreter would draw it only once."""
    shapes = [v for v in ancestors(outputs, inputs) if v.owner and isinstance(v.owner.op, Shape)]
    return any(isinstance(v.type, RandomType) for v in ancestors(outputs, [*inputs, *shapes]))


class Program:
    """`outputs` as a function of `inputs`, all with a leading batch axis."""

    def __init__(self, inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]) -> None:
        self._inputs, self._outputs = list(inputs), list(outputs)
        self._interpreted: _Interpreted | None = None
        if not _draws_afresh(self._inputs, self._outputs):
            with suppress(Exception):  # a user can add any operation, which can fail in any way
                self._interpreted = _Interpreted(inputs, outputs)

    @cached_property
    def _compiled(self) -> Callable[..., list[np.ndarray]]:
        blanks = [own.type() for own in self._inputs]
        outputs = substituted(self._outputs, dict(zip(self._inputs, blanks)))
        with checked_caches():
            return compile_seeded(blanks, outputs, random_seed=0, on_unused_input="ignore")

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        if self._interpreted:
            with suppress(Exception):  # if the fault is the model's, PyTensor will name it
                return self._interpreted(*inputs)
        return [np.array(found) for found in zip(*map(self._compiled, *inputs))]


class _Interpreted:
    def __init__(self, inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]) -> None:
        self._ranks = [output.ndim for output in outputs]
        stacked = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in inputs]
        vectorised = vectorize_graph(list(outputs), dict(zip(inputs, stacked)))
        self._slots: dict[object, int] = {own: place for place, own in enumerate(stacked)}
        self._fixed: list[object] = [None] * len(stacked)  # None where the inputs decide the value
        self._steps: list[tuple[Step, list[int], list[int]]] = []
        with np.errstate(all="ignore"):
            for node in toposort(vectorised):
                self._add(node)
        self._outputs = [self._slot(output) for output in vectorised]

    def _slot(self, variable: Variable) -> int:
        if variable not in self._slots:
            constant = isinstance(variable, Constant)
            key = variable.signature() if constant else variable
            if key not in self._slots:
                self._slots[key] = len(self._fixed)
                self._fixed.append(variable.data if constant else variable.get_value())
            self._slots[variable] = self._slots[key]
        return self._slots[variable]

    def _add(self, node: Apply) -> None:
        """A repeated operation is done once, and one on constants alone is done now."""
        reads = [self._slot(own) for own in node.inputs]
        key = (node.op, *reads)
        if key not in self._slots:
            self._slots[key] = first = len(self._fixed)
            self._fixed += [None] * len(node.outputs)
            writes = list(range(first, len(self._fixed)))
            known = all(
                isinstance(own, Constant) or self._fixed[slot] is not None
                for own, slot in zip(node.inputs, reads)
            )
            if known:
                _run([(_step(node), reads, writes)], self._fixed)
            else:
                self._steps.append((_step(node), reads, writes))
        for place, output in enumerate(node.outputs):
            self._slots[output] = self._slots[key] + place

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        values = [*inputs, *self._fixed[len(inputs) :]]
        with np.errstate(all="ignore"):
            _run(self._steps, values)
        outputs = []
        for slot, rank in zip(self._outputs, self._ranks):
            found = np.asarray(values[slot])
            outputs.append(
                np.empty((len(inputs[0]), *found.shape[found.ndim - rank :]), found.dtype)
            )
            outputs[-1][...] = found  # an output that no input reaches has no batch axis
        return outputs


def _run(steps: list[tuple[Step, list[int], list[int]]], values: list) -> None:
    for step, reads, writes in steps:
        found = step(*[values[slot] for slot in reads])
        if len(writes) == 1:
            values[writes[0]] = found
        else:
            values[writes[0] : writes[-1] + 1] = found

"""A result's point estimates, by name and as the rows of its summary."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayescred.likelihoods.base import Rater
from bayescred.likelihoods.parameters import Derived


class Scalar(NamedTuple):
    """One number of a parameter."""

    label: str
    name: str
    at: tuple[int, ...]
    meaning: str
    is_wild: bool  # its draws need have no mean


@dataclass(frozen=True, eq=False)
class Estimates:
    rater: Rater
    structures: np.ndarray

    @cached_property
    def _by_name(self) -> dict[str, np.ndarray]:
        named = self.rater.layout.named(self.structures, summarised=True)
        return {
            name: np.median(values, axis=0) if self._is_wild(name) else values.mean(axis=0)
            for name, values in named.items()
        }

    def _is_wild(self, name: str) -> bool:
        shown = self.rater.layout.shown[name]
        return isinstance(shown, Derived) and shown.lacks_mean

    @property
    def params(self) -> dict[str, float | pd.Series | pd.DataFrame]:
        out: dict[str, float | pd.Series | pd.DataFrame] = {}
        for name, value in self._by_name.items():
            labels = [self.rater.labels(dim) for dim in self.rater.layout.dims[name]]
            if value.ndim == 2:
                out[name] = pd.DataFrame(value, *labels, copy=True)
            else:
                out[name] = (
                    pd.Series(value, *labels, name=name, copy=True) if labels else float(value)
                )
        return out

    @cached_property
    def scalars(self) -> list[Scalar]:
        """Variances come first."""
        out, layout = [], self.rater.layout
        for name, value in sorted(self._by_name.items(), key=lambda item: item[1].ndim == 1):
            shown, axes = layout.shown[name], [layout.coords[dim] for dim in layout.dims[name]]
            if isinstance(shown, Derived) and shown.given:  # it has no uncertainty to summarise
                continue
            for at in np.ndindex(value.shape):
                if at == tuple(sorted(at)):
                    inside = ", ".join(axis[i] for axis, i in zip(axes, at))
                    label = f"{name}[{inside}]" if at else name
                    out.append(Scalar(label, name, at, shown.meaning, self._is_wild(name)))
        return out

    @property
    def index(self) -> pd.Index:
        return pd.Index([scalar.label for scalar in self.scalars], name="parameter")

    @property
    def values(self) -> np.ndarray:
        return np.array([self._by_name[scalar.name][scalar.at] for scalar in self.scalars])

    def draws(self, posterior: xr.DataTree) -> np.ndarray:
        """Scalars by chains by draws."""
        draws = {name: posterior[name].values for name in self._by_name}
        picked = [draws[scalar.name][:, :, *scalar.at] for scalar in self.scalars]
        return np.array(picked) if picked else np.empty((0, 1, 2))

"""The arrays of a store that tasks fill. One task owns one chunk of each of its arrays."""

import math
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from lenssim.arrays import BoolArray, IntArray
from lenssim.campaign.plan import Plan, plan_of
from lenssim.campaign.variables import Variable
from lenssim.simulation.measurements import dimension_sizes, dtype_of, measured, measurements_of
from lenssim.sphere.alm import alm_ell, alm_lmax, alm_m

# xarray.open_datatree wants a dimension to be the same in a group as in the root. A variant's that differs has this.
_OWN_DIMENSION = "variant_"

_DONE = {"done": Variable(("realization",), "whether the realization is stored")}


def filled(plan: Plan) -> dict[str, Variable]:
    """The arrays that tasks fill. All others are fixed."""
    variables = measured(plan) | _DONE
    if plan.measurement.mean_field_skies:
        rows = "estimator_twice" if plan.measurement.splits else "estimator"  # those of noiseless skies follow
        variables["mean_field"] = Variable(("half", rows, "mode"), "mean field, from each half of the groups")
    return variables


def chunk_key(name: str, index: int, dimensions: int) -> str:
    return f"{name}/c.{index}{'.0' * (dimensions - 1)}"


def own_dimensions(fixed: xr.Dataset, baseline: xr.Dataset) -> dict[str, str]:
    """The stored name of each dimension of a variant that has another length or other labels than the baseline's."""
    ours, theirs = (Layout(each).sizes | dict(each.sizes) for each in (fixed, baseline))
    resized = {str(name) for name, size in ours.items() if theirs.get(name, size) != size}
    labelled = fixed.indexes.keys() & baseline.indexes.keys()
    relabelled = {str(name) for name in labelled if not fixed.indexes[name].equals(baseline.indexes[name])}
    return {name: _OWN_DIMENSION + name for name in resized | relabelled}


def with_plain_dimensions(dataset: xr.Dataset) -> xr.Dataset:
    """A variant's dataset with the names that any campaign's has."""
    own = [str(name) for name in dataset.dims if str(name).startswith(_OWN_DIMENSION)]
    return dataset.rename({name: name.removeprefix(_OWN_DIMENSION) for name in own}) if own else dataset


class Layout:
    def __init__(self, dataset: xr.Dataset) -> None:
        self.plan = plan = plan_of(dataset)
        self.sizes, self.measured = dimension_sizes(plan, dataset.sizes["estimator"]), measured(plan)
        self.variables = filled(plan)
        self._modes = sorted({d for x in self.variables.values() for d in x.dimensions if d.endswith("mode")})
        self.block_size, self.blocks = plan.output.block_size, range(-(-len(plan.numbers) // plan.output.block_size))

    @property
    def mode_coordinates(self) -> list[str]:
        """Not a bare l, whose folder would be that of L on a file system that ignores case."""
        return [f"{dimension}_{index}" for dimension in self._modes for index in "lm"]

    def with_modes(self, dataset: xr.Dataset) -> xr.Dataset:
        """With l and m as coordinates of every dimension of harmonic coefficients."""
        for dimension in (each for each in self._modes if f"{each}_l" not in dataset.coords):
            lmax = alm_lmax(np.broadcast_to(0j, self.sizes[dimension]))
            for index, values in (("l", alm_ell(lmax)), ("m", alm_m(lmax))):
                variable = Variable((dimension,), f"{index} of the harmonic coefficient")
                dataset = dataset.assign_coords({f"{dimension}_{index}": (dimension, values, variable.attributes)})
        return dataset

    def rows(self, block: int) -> slice:
        return slice(block * self.block_size, min((block + 1) * self.block_size, len(self.plan.numbers)))

    def numbers(self, block: int) -> range:
        """The realizations of a block."""
        return self.plan.numbers[self.rows(block)]

    def is_whole(self, name: str, values: NDArray[Any], numbers: IntArray) -> BoolArray:
        """For each of these realizations, whether its row of a variable is finite, or is one that is not measured."""
        measurement = measurements_of(self.plan).get(name)
        finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
        return np.asarray(finite if measurement is None else finite | ~measurement.on(self.plan, numbers))

    def is_left_out(self, name: str, numbers: IntArray) -> bool:
        """Whether a variable is sparse, and none of these realizations has it."""
        return self.variables[name].sparse and not measurements_of(self.plan)[name].on(self.plan, numbers).any()

    def _stored_rows(self, name: str) -> int:
        """How many rows of a variable are on the disk, once it is finished."""
        if not self.variables[name].sparse:
            return self.shape(name)[0]
        return int(measurements_of(self.plan)[name].on(self.plan, self.plan.numbers).sum())

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dimension] for dimension in self.variables[name].dimensions)

    def chunks(self, name: str) -> tuple[int, ...]:
        return (1 if name == "mean_field" else self.block_size, *self.shape(name)[1:])

    def chunk_count(self, name: str) -> int:
        return -(-self._stored_rows(name) // self.chunks(name)[0])

    def dtype(self, name: str) -> np.dtype[Any]:
        return np.dtype(bool) if name == "done" else dtype_of(self.variables[name], self.plan)

    def nbytes(self) -> int:
        return sum(self._stored_rows(x) * math.prod(self.shape(x)[1:]) * self.dtype(x).itemsize for x in self.variables)

    def bytes_of_a_sum(self) -> int:
        """The size of one of the mean field's partial sums, or 0 if there is no mean field."""
        if "mean_field" not in self.variables:
            return 0
        return math.prod(self.chunks("mean_field")) * self.dtype("mean_field").itemsize

    def file_count(self) -> int:
        """Each array's chunks and metadata, those of l and m, and the copy of the root."""
        chunks = sum(map(self.chunk_count, self.variables))
        return chunks + len(self.variables) + 2 * len(self.mode_coordinates) + 1

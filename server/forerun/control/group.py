"""The settings of all MVs, CVs or DVs as arrays, and the one conversion between users' units and solvers'."""

from collections.abc import Mapping, Set
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from forerun.arrays import Array, Mask
from forerun.control.variables import Variable
from forerun.model import Transform


class Group:
    """Arrays have the variables along their last axis. They are shared, so nobody writes to them."""

    def __init__(self, variables: Mapping[str, Variable], transforms: Mapping[str, Transform]) -> None:
        self.variables = variables
        self.names = tuple(variables)
        self.transforms = {i: transforms[name] for i, name in enumerate(self.names) if name in transforms}
        self._columns: dict[str, Array] = {}
        self._flags: dict[str, Mask] = {}

    def inherit(self, before: "Group") -> None:
        """Takes over the arrays of the settings that have not changed."""
        if before.names != self.names:
            return
        changed: set[str] = set()
        for old, new in zip(before.variables.values(), self.variables.values(), strict=True):
            if old is not new:
                keys = old.model_fields_set | new.model_fields_set
                changed.update(key for key in keys if getattr(old, key, None) != getattr(new, key, None))
        self._columns = {key: column for key, column in before._columns.items() if key not in changed}

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, key: str) -> Array:
        """A numeric setting of each variable, in engineering units; NaN where it is not set."""
        if key not in self._columns:
            self._columns[key] = np.array([getattr(v, key, None) for v in self.variables.values()], float)
        return self._columns[key]

    def get(self, key: str, default: ArrayLike) -> Array:
        column = self[key]
        return np.where(np.isnan(column), default, column)

    def flag(self, key: str) -> Mask:
        if key not in self._flags:
            self._flags[key] = self[key] > 0
        return self._flags[key]

    def where(self, key: str, choice: str) -> Mask:
        return np.array([getattr(v, key, None) == choice for v in self.variables.values()], bool)

    def among(self, names: Set[str]) -> Mask:
        """Which variables are in a set of names."""
        mask = np.zeros(len(self.names), bool)
        for name in self.index.keys() & names:
            mask[self.index[name]] = True
        return mask

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.names)}

    @cached_property
    def low(self) -> Array:
        """The innermost low limit, in engineering units; -inf if there is none."""
        return self.get("low", self.get("engineering_low", -np.inf))

    @cached_property
    def high(self) -> Array:
        return self.get("high", self.get("engineering_high", np.inf))

    @cached_property
    def move_down(self) -> Array:
        """The move limit, in engineering units; inf if there is none."""
        return self.get("max_move_down", self.get("max_move", np.inf))

    @cached_property
    def move_up(self) -> Array:
        return self.get("max_move_up", self.get("max_move", np.inf))

    def scaled(self, values: ArrayLike) -> Array:
        """Engineering units to scaled ones: transform(value) / scale."""
        if not self.transforms:
            return np.divide(values, self["scale"])
        result = np.array(values, float)
        for i, transform in self.transforms.items():
            result[..., i] = transform.forward(result[..., i])
        result /= self["scale"]
        return result

    def engineering(self, values: Array) -> Array:
        result = values * self["scale"]
        for i, transform in self.transforms.items():
            result[..., i] = transform.inverse(result[..., i])
        return result

    def unit_size(self, at: Array) -> Array:
        """Engineering units per scaled unit, near these scaled values."""
        size = self["scale"].copy()
        for i, transform in self.transforms.items():
            below, above = transform.inverse(size[i] * (at[i] + np.array([-1e-6, 1e-6])))
            size[i] = (above - below) / 2e-6 if above > below else size[i]
        return size

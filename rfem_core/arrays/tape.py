"""Reverse-mode differentiation of NumPy code.

JAX compiles a program for each shape, which takes seconds, and a single `adapt` needs only a few hundred
gradients. So on the host the same formulas run on `Taped` arrays, which record each operation with its
pullback. `ops` holds the operations that are not methods of an array.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from types import EllipsisType
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

Extra = TypeVar("Extra")
_BASIC_INDICES = (int, np.integer, slice, EllipsisType, type(None))


class NotTapedError(TypeError):
    """An operation was applied to a taped array that would lose its derivative."""


class SparseCotangent(NamedTuple):
    """A cotangent that is zero but at `index`."""

    where: Any
    values: np.ndarray


# From the cotangent of a result to that of one operand, which may still have the axes of broadcasting.
Pullback: TypeAlias = Callable[[np.ndarray], "np.ndarray | SparseCotangent"]


class Taped:
    """An array, with the operands that it came from."""

    __slots__ = ("cotangent", "operands", "owns_cotangent", "tape", "value")
    # NumPy then leaves `array * taped` to this class.
    __array_ufunc__ = None

    def __init__(self, value: np.ndarray, tape: list[Taped], operands: list[tuple[Taped, Pullback]]) -> None:
        self.value = value
        self.tape = tape
        self.operands = operands
        self.cotangent: np.ndarray | None = None
        self.owns_cotangent = False
        tape.append(self)

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        raise NotTapedError("A taped array was passed to NumPy, which would lose its derivative; use `ops`.")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def ndim(self) -> int:
        return self.value.ndim

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[Taped]:
        return (self[i] for i in range(len(self)))

    def unary(self, value: np.ndarray, pullback: Pullback) -> Taped:
        """Return the result of an operation on this array alone."""
        return Taped(value, self.tape, [(self, pullback)])

    def __neg__(self) -> Taped:
        return self.unary(-self.value, np.negative)

    def __add__(self, other: Any) -> Taped:
        return record(self.value + value_of(other), (self, _identity), (other, _identity))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Taped:
        return record(self.value - value_of(other), (self, _identity), (other, np.negative))

    def __rsub__(self, other: Any) -> Taped:
        return self.unary(other - self.value, np.negative)

    def __mul__(self, other: Any) -> Taped:
        a, b = self.value, value_of(other)
        return record(a * b, (self, lambda g: g * b), (other, lambda g: g * a))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Taped:
        b = value_of(other)
        ratio = self.value / b
        return record(ratio, (self, lambda g: g / b), (other, lambda g: -g * ratio / b))

    def __rtruediv__(self, other: Any) -> Taped:
        b = self.value
        ratio = other / b
        return self.unary(ratio, lambda g: -g * ratio / b)

    def __pow__(self, exponent: float) -> Taped:
        a = self.value
        if exponent == 1:
            return self
        return self.unary(a**exponent, lambda g: g * exponent * a ** (exponent - 1))

    def __gt__(self, other: Any) -> np.ndarray:
        return self.value > value_of(other)

    def __lt__(self, other: Any) -> np.ndarray:
        return self.value < value_of(other)

    def __getitem__(self, index: Any) -> Taped:
        for entry in index if type(index) is tuple else (index,):
            if not isinstance(entry, _BASIC_INDICES):
                raise NotTapedError("Index a taped array with `ops.take`, which adds up the cotangents of repeats.")
        shape, part = self.shape, self.value[index]
        if part.size == self.value.size and part.flags.c_contiguous and self.value.flags.c_contiguous:
            return self.unary(part, lambda g: g.reshape(shape))  # only axes of length 1 have come or gone
        return self.unary(part, lambda g: SparseCotangent(index, g))

    def reshape(self, *shape: Any) -> Taped:
        before = self.shape
        return self.unary(self.value.reshape(*shape), lambda g: g.reshape(before))

    def ravel(self) -> Taped:
        return self.reshape(-1)

    def transpose(self, *axes: int) -> Taped:
        inverse = sorted(range(len(axes)), key=axes.__getitem__)
        return self.unary(self.value.transpose(axes), lambda g: g.transpose(inverse))

    @property
    def T(self) -> Taped:
        return self.unary(self.value.T, np.transpose)

    def sum(self, axis: int | None = None, keepdims: bool = False) -> Taped:
        shape = self.shape
        total = self.value.sum(axis, keepdims=True)
        kept = total.shape
        if not keepdims:
            total = total.squeeze(axis)
        return self.unary(total, lambda g: np.broadcast_to(g.reshape(kept), shape))

    def mean(self) -> Taped:
        return self.sum() / math.prod(self.shape)

    def _accumulate(self, contribution: np.ndarray | SparseCotangent) -> None:
        if isinstance(contribution, SparseCotangent):
            if self.cotangent is None:
                self.cotangent = np.zeros(self.shape)
            elif not self.owns_cotangent:
                self.cotangent = self.cotangent.copy()
            self.owns_cotangent = True
            self.cotangent[contribution.where] += contribution.values
            return
        if contribution.shape != self.value.shape:
            contribution = _unbroadcast(contribution, self.value.shape)
        if self.cotangent is None:
            self.cotangent = contribution
        else:
            self.cotangent = self.cotangent + contribution


def value_of(array: Any) -> Any:
    """Return the numbers in an array that may be taped."""
    return array.value if type(array) is Taped else array


def record(value: np.ndarray, *operands: tuple[Any, Pullback]) -> Any:
    """Return `value` as the result of an operation with these pullbacks. It is taped if any operand is."""
    taped = []
    for pair in operands:
        if type(pair[0]) is Taped:
            taped.append(pair)
    return Taped(value, taped[0][0].tape, taped) if taped else value


def value_and_gradient(function: Callable[[Any], tuple[Any, Extra]], x: np.ndarray) -> tuple[float, Extra, np.ndarray]:
    """Return the value, the extra and the gradient in x, for `value, extra = function(x)` with a scalar value."""
    tape: list[Taped] = []
    start = Taped(x, tape, [])
    try:
        value, extra = function(start)
        if type(value) is Taped:
            value.cotangent = np.ones(value.shape)
        _pull_back(tape)
    finally:
        tape.clear()
    gradient = np.zeros(x.shape) if start.cotangent is None else np.array(start.cotangent)
    return float(value_of(value)), extra, gradient


def _pull_back(tape: list[Taped]) -> None:
    """Pass each cotangent on to the operands, last operation first, and free what is done with."""
    while len(tape) > 1:
        result = tape.pop()
        if result.cotangent is not None:
            for operand, pullback in result.operands:
                operand._accumulate(pullback(result.cotangent))
        result.cotangent = None
        result.operands = []


def _identity(cotangent: np.ndarray) -> np.ndarray:
    return cotangent


def _unbroadcast(cotangent: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Sum over the axes along which an operand of this shape was repeated."""
    added = cotangent.ndim - len(shape)
    stretched = [added + axis for axis, length in enumerate(shape) if length != cotangent.shape[added + axis]]
    return cotangent.sum((*range(added), *stretched)).reshape(shape)

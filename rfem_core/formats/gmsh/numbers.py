"""The numbers in a section of a Gmsh file, taken in order, whether it is text or binary."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Literal, TypeAlias

import numpy as np

from rfem_core.formats.raw_mesh import DamagedMeshError
from rfem_core.formats.text import parse_numbers

# The types in the Gmsh manual. They differ in width in a binary file only.
IntegerType: TypeAlias = Literal["int", "size_t"]

# Past this, a double does not hold every integer.
MAX_EXACT_INTEGER = 2**53


class Numbers(ABC):
    """Each method raises `DamagedMeshError` if the section does not hold what is asked for."""

    @abstractmethod
    def integers(self, count: int, integer_type: IntegerType) -> np.ndarray: ...

    @abstractmethod
    def doubles(self, count: int) -> np.ndarray: ...

    @abstractmethod
    def check_end(self) -> None:
        """Numbers that are left over mean that a count was wrong."""

    def integer(self, integer_type: IntegerType) -> int:
        return int(self.integers(1, integer_type)[0])


class TextNumbers(Numbers):
    """Parses the whole section at once. For one that holds only integers, `dtype=int` is faster."""

    def __init__(self, body: bytes, dtype: type[float] = float) -> None:
        self._numbers = parse_numbers(body, dtype)
        self._position = 0

    def integers(self, count: int, integer_type: IntegerType) -> np.ndarray:
        return as_integers(self._take(count))

    def doubles(self, count: int) -> np.ndarray:
        return self._take(count)

    def check_end(self) -> None:
        if self._position != len(self._numbers):
            raise DamagedMeshError

    def _take(self, count: int) -> np.ndarray:
        start = self._position
        if not 0 <= count <= len(self._numbers) - start:
            raise DamagedMeshError
        self._position += count
        return self._numbers[start : self._position]


class BinaryNumbers(Numbers):
    def __init__(self, body: bytes, size_t_bytes: int) -> None:
        self._body = body
        self._position = 0
        # Read as signed, a size that is absurdly large turns negative, and is refused as such.
        self._dtypes = {"int": np.dtype(np.int32), "size_t": np.dtype(f"i{size_t_bytes}")}

    def integers(self, count: int, integer_type: IntegerType) -> np.ndarray:
        return self.records(count, self._dtypes[integer_type])

    def doubles(self, count: int) -> np.ndarray:
        return self.records(count, np.dtype(np.float64))

    def check_end(self) -> None:
        if self._body[self._position :].strip():
            raise DamagedMeshError

    def records(self, count: int, dtype: np.dtype) -> np.ndarray:
        start = self._position
        if not 0 <= count * dtype.itemsize <= len(self._body) - start:
            raise DamagedMeshError
        self._position += count * dtype.itemsize
        return np.frombuffer(self._body, dtype, count, start)


def as_integers(numbers: np.ndarray) -> np.ndarray:
    if numbers.dtype.kind == "i":
        return numbers
    if not ((np.abs(numbers) <= MAX_EXACT_INTEGER) & (numbers == np.floor(numbers))).all():
        raise DamagedMeshError
    return numbers.astype(np.int64)

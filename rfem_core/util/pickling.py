"""Lets `pickle` and joblib store users' lambdas and local functions, which by themselves they refuse."""

from __future__ import annotations

import copy
import pickle
from contextvars import ContextVar
from typing import Any

# Whether cloudpickle is at work already. A function may refer to the object that holds it.
_is_nested: ContextVar[bool] = ContextVar("is_nested", default=False)


class WithFunctions:
    """Wraps an object that holds functions. Its pickle, or its deep copy, is that of the bare object."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        if _is_nested.get():
            return _same, (self.content,)
        token = _is_nested.set(True)
        try:
            return pickle.loads, (cloudpickle.dumps(self.content),)
        finally:
            _is_nested.reset(token)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self.content, memo)


def unwrapped(item: Any) -> Any:
    """Return the bare object. Only a shallow copy still has the wrapper."""
    return item.content if isinstance(item, WithFunctions) else item


def _same(item: Any) -> Any:
    return item

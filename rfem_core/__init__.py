"""rfem: r-adaptive finite elements for parametric elliptic problems.

`api.py` lists the public names; every other module but `extend` and `testing` is private. The names load on
first use, so that the command line starts at once.
Importing this package switches JAX to float64 for the whole process.
"""

from __future__ import annotations

import importlib as _importlib
import os as _os
import sys as _sys
import typing as _typing

if _typing.TYPE_CHECKING:
    from rfem_core.api import *  # noqa: F403

if "jax" in _sys.modules:
    _sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    _os.environ["JAX_ENABLE_X64"] = "1"


def __getattr__(name: str) -> _typing.Any:
    if name == "__all__" or not name.startswith("_"):
        api = _importlib.import_module("rfem_core.api")
        if name == "__all__" or name in api.__all__:
            return getattr(api, name)
    raise AttributeError(f"module 'rfem_core' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))

"""The types of the public functions' arguments, for editors and type checkers.

Where a table registers the choices of an option, a test keeps its `Literal` equal to that table.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray


class SupportsArray(Protocol):
    """A NumPy or JAX array or scalar, or a column or table of numbers."""

    def __array__(self) -> NDArray[Any]: ...


class NestedNumbers(Protocol):
    """Lists or tuples of numbers, nested to any depth."""

    def __getitem__(self, index: int, /) -> "float | SupportsArray | NestedNumbers": ...

    def __contains__(self, value: object, /) -> bool | np.bool_:
        """This signature excludes `str`, whose own `__contains__` takes only strings."""


class SupportsColumns(Protocol):
    """A pandas, polars or Arrow table."""

    @property
    def columns(self) -> Any: ...


Number: TypeAlias = float | SupportsArray
Numbers: TypeAlias = Number | NestedNumbers
AnyArray: TypeAlias = jax.Array | NDArray[np.floating[Any]]
NumPyOrJax: TypeAlias = jax.Array | NDArray[Any]
"""An array of any dtype, in code that runs both on the host and under `jit`."""
Either = TypeVar("Either", jax.Array, NDArray[Any])
"""The same, where the result is of the argument's kind."""
TableLike: TypeAlias = SupportsColumns | Mapping[Any, Any]
HypothesisLike: TypeAlias = str | Sequence[str] | tuple[Numbers, Numbers]
PathLike: TypeAlias = str | os.PathLike[str]

OrAsDocumented: TypeAlias = Any
"""In `X | OrAsDocumented`, a type checker checks each use against X, which is the usual case.

Callers then need not first rule out a None or a `Mixture` that their own options cannot give.
Typeshed's `MaybeNone` works in the same way.
"""

TableStatisticName: TypeAlias = Literal["fab", "afab", "cone"]
StatisticName: TypeAlias = Literal[TableStatisticName, "f"]
PaperStatisticName: TypeAlias = Literal["fab", "afab"]
ScaleName: TypeAlias = Literal["log-lr", PaperStatisticName]
MethodName: TypeAlias = Literal["auto", "monte-carlo", "permutation"]
EstimatorName: TypeAlias = Literal["ml", "moments", "moments-unequal"]
VariancesName: TypeAlias = Literal["constant", "inverse-gamma", "folded-normal", "empirical"]
CovarianceName: TypeAlias = Literal["full", "shrunk"]
HoldoutName: TypeAlias = Literal["auto", "loo", "none"]
AdjustName: TypeAlias = Literal["bh", "storey", "by", "holm", "bonferroni", "e-bh"]
ComponentCount: TypeAlias = int | Literal["auto"]
PlotKind: TypeAlias = Literal[
    "overview", "pvalues", "sorted", "estimates", "variances", "qq", "intervals", "forest"
]

"""Keep what a formula learnt from one table, so that another table gets the same columns."""

import copy
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from fabjax.errors import InputError


@dataclass(frozen=True)
class FormulaCoding:
    """This holds, by expression, a factor's levels in order or a numeric transform's constants."""

    levels: dict[str, list[str]] = field(default_factory=dict)
    states: dict[str, dict[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Coding:
    """This holds the coding of the model's formula and of the linking formula, as plain data."""

    model: FormulaCoding
    linking: FormulaCoding

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, record: Any) -> "Coding":
        try:
            parts = [FormulaCoding(**copy.deepcopy(record[key])) for key in ("model", "linking")]
            sound = all(_is_sound(part) for part in parts)
        except (TypeError, KeyError, AttributeError):
            sound = False
        if not sound:
            raise InputError("The saved coding of factors and transforms is damaged.")
        return cls(*parts)


def _is_sound(coding: FormulaCoding) -> bool:
    return all(isinstance(state, dict) for state in coding.states.values()) and all(
        isinstance(levels, list)
        and all(isinstance(level, str) for level in levels)
        and len(set(levels)) == len(levels) > 0
        for levels in coding.levels.values()
    )


def pack_state(state: Any) -> Any:
    """Convert a transform's state to what JSON can hold, marking arrays and numbered keys."""
    if isinstance(state, dict):
        if state and all(isinstance(key, int) for key in state):
            return {"numbered": [[key, pack_state(value)] for key, value in state.items()]}
        return {key: pack_state(value) for key, value in state.items()}
    if isinstance(state, list | tuple):
        return [pack_state(value) for value in state]
    if isinstance(state, np.ndarray):
        return {"array": state.tolist()}
    return state.item() if isinstance(state, np.generic) else state


def unpack_state(packed: Any) -> Any:
    if isinstance(packed, list):
        return [unpack_state(value) for value in packed]
    if not isinstance(packed, dict):
        return packed
    if "numbered" in packed:
        return {key: unpack_state(value) for key, value in packed["numbered"]}
    if "array" in packed:
        return np.array(packed["array"], dtype=np.float64)
    return {key: unpack_state(value) for key, value in packed.items()}

"""Keep what a formula learnt from one table, so that another table gets the same columns."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from fabjax.errors import InputError

State = list[dict[str, Any]]
"""The constants of each transform in an expression, `in_saved_order` and as JSON holds them."""


@dataclass(frozen=True)
class FormulaCoding:
    """By expression, a factor's levels in order or a numeric term's constants."""

    levels: dict[str, list[str]] = field(default_factory=dict)
    states: dict[str, State] = field(default_factory=dict)


@dataclass(frozen=True)
class Coding:
    model: FormulaCoding
    linking: FormulaCoding

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> Self:
        try:
            parts = [FormulaCoding(**record[key]) for key in ("model", "linking")]
            sound = all(_is_sound(part) for part in parts)
        except (TypeError, KeyError, AttributeError):
            sound = False
        if not sound:
            raise InputError("The saved coding of factors and transforms is damaged.")
        return cls(*parts)


def _is_sound(coding: FormulaCoding) -> bool:
    return all(isinstance(state, list) for state in coding.states.values()) and all(
        isinstance(levels, list)
        and all(isinstance(level, str) for level in levels)
        and len(set(levels)) == len(levels) > 0
        for levels in coding.levels.values()
    )


def in_saved_order(calls: Iterable[str]) -> list[str]:
    """Sort the distinct calls of transforms by function and columns, however they are spelt."""

    def place(call: str) -> tuple[str, list[str]]:
        return call.partition("(")[0], sorted(set(re.findall(r"_column\d+_", call)))

    return sorted(dict.fromkeys(calls), key=place)


def pack_state(state: object) -> Any:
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


def unpack_state(packed: object) -> Any:
    if isinstance(packed, list):
        return [unpack_state(value) for value in packed]
    if not isinstance(packed, dict):
        return packed
    if "numbered" in packed:
        return {key: unpack_state(value) for key, value in packed["numbered"]}
    if "array" in packed:
        return np.array(packed["array"], dtype=np.float64)
    return {key: unpack_state(value) for key, value in packed.items()}

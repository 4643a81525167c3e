"""Keep what a file says about its codes in a data frame's `attrs`, the only place for it."""

import json
from dataclasses import dataclass, field

import pandas as pd

ATTRIBUTE = "fabjax_codebook"


@dataclass
class Codebook:
    labels: dict[str, dict[float | str, str]] = field(default_factory=dict)
    """By column, the label of each code."""
    declared_missing: dict[str, list[str]] = field(default_factory=dict)
    """By column, the codes of `na` that the column held."""

    def attach(self, frame: pd.DataFrame) -> None:
        """Store the codebook as one text, since pandas copies `attrs` deeply for each column."""
        labels = {name: list(each.items()) for name, each in self.labels.items() if each}
        missing = {name: each for name, each in self.declared_missing.items() if each}
        if labels or missing:
            frame.attrs[ATTRIBUTE] = json.dumps([labels, missing])

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Codebook":
        labels, missing = json.loads(frame.attrs.get(ATTRIBUTE, "[{}, {}]"))
        return cls({name: dict(pairs) for name, pairs in labels.items()}, missing)

"""Phrases that messages, notes and reports share."""

from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(words: Sequence[str]) -> str:
    if len(words) > 12:
        return f"{', '.join(words[:10])} and {len(words) - 10:,} more"
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)


def interval_name(test: str) -> str:
    """For one coefficient, the F-test's interval is the t interval."""
    return "t" if test == "F" else test

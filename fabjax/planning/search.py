"""This module finds the least number of rows at which a simulated power reaches a target."""

from collections.abc import Callable

FIRST_ROWS, MOST_ROWS = 8, 4096


def least_rows(reaches: Callable[[int], bool]) -> int | None:
    """Give a number of rows that `reaches` the target where one fewer does not, or None.

    Larger groups extend the rows of smaller ones, so the simulated power rises almost steadily.
    """
    short, enough = 0, FIRST_ROWS
    while not reaches(enough):
        if enough >= MOST_ROWS:
            return None
        short, enough = enough, 2 * enough
    while enough - short > 1:
        middle = (short + enough) // 2
        short, enough = (short, middle) if reaches(middle) else (middle, enough)
    return enough

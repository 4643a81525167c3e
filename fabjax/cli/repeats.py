"""This command refuses a flag that is given two values, where the parser would keep the last."""

import itertools
from typing import Any

from fabjax.cli.sections import SectionedCommand
from fabjax.errors import InputError


class Command(SectionedCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        options: list[Any] = [each for each in self.params if each.param_type_name == "option"]
        valued = {flag: each for each in options if not each.is_flag for flag in each.opts}
        words = iter(args)
        given: dict[str, str] = {}
        for word in itertools.takewhile("--".__ne__, words):
            flag, equals, value = word.partition("=")
            if flag in valued:
                value = value if equals else next(words, "")
                if not valued[flag].multiple and given.setdefault(flag, value) != value:
                    raise InputError(
                        f"{flag} is given twice, as {given[flag]!r} and {value!r}. Give it once."
                    )
        return super().parse_args(ctx, args)

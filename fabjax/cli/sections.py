"""This module sorts the flags in a command's help under titles."""

from typing import Any

from typer.core import TyperCommand

USUAL = "Usual options"
SECTIONS = {
    "More results": "--intervals --estimates --plot-kind --save-model",
    "The prior": "--linking --hedge --components --covariance --variances --variance-inflation"
    " --estimator --holdout --model",
    "The test": "--alpha --adjust --moderate --weights --cluster --independent --statistic"
    " --method --draws --seed",
    "Reading the file": "--na --sep --decimal --thousands --encoding --sheet --header-row",
}
"""These are the flags under each title.

Any other flag is a usual one. Those come first, in the order of the command's parameters.
"""


class SectionedCommand(TyperCommand):
    """This command prints its flags in titled sections.

    Typer's own panels need its boxed help, which is slower and is not plain text.
    """

    def format_options(self, ctx: Any, formatter: Any) -> None:
        arguments, flags = [], {}
        for parameter in self.get_params(ctx):
            if (record := parameter.get_help_record(ctx)) is None:
                continue
            if parameter.param_type_name == "argument":
                arguments.append(record)
            else:
                flags[parameter.opts[0]] = record
        rest = {
            title: [flags.pop(flag) for flag in members.split() if flag in flags]
            for title, members in SECTIONS.items()
        }
        first = USUAL if any(rest.values()) else "Options"
        for title, records in {"Arguments": arguments, first: [*flags.values()], **rest}.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)

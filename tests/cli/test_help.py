import re

import pytest
import typer

from fabjax.cli.app import app

COMMANDS = typer.main.get_command(app).commands
FIRST = {
    "test": "--formula --group --hypothesis --output --plot --help",
    "estimates": "--estimate --standard-error --limits --confidence --pvalue --ratio --keep-pooled"
    " --group --df --size --null --output --plot --help",
    "compare": "--formula --group --groups --hypothesis --output --help",
    "sweep": "--output --keep --scheduler --memory-mb --help",
    "plan": "--formula --group --groups --hypothesis --rows --power --scale --replicates --output"
    " --plot --folder --resume --scheduler --memory-mb --help",
    "demo": "--plot --help",
}
SECTIONS = {
    "More results": "--intervals --estimates --plot-kind --save-model",
    "The prior": "--linking --hedge --components --covariance --variances --variance-inflation"
    " --estimator --holdout --model",
    "The test": "--alpha --adjust --moderate --weights --cluster --independent --statistic"
    " --method --draws --seed",
    "Reading the file": "--na --sep --decimal --thousands --encoding --sheet --header-row",
}


def flags_by_title(text):
    sections = re.findall(r"^╭─ ([\w ]+) ─.*\n((?:│.*\n)+)", text, re.M)
    found = {title: re.findall(r"^│ [* ]{0,3}(--[\w-]+)", body, re.M) for title, body in sections}
    return {title: flags for title, flags in found.items() if flags}


@pytest.mark.parametrize("name", COMMANDS)
def test_help_shows_each_flag_once_and_the_usual_ones_first(command_line, name):
    code, out, _ = command_line(name, "--help")
    shown = flags_by_title(out)
    declared = [each.opts[0] for each in COMMANDS[name].params if each.param_type_name == "option"]
    assert (code, "Arguments" in out) == (0, name != "demo")
    assert sorted(flag for flags in shown.values() for flag in flags) == sorted(
        [*declared, "--help"]
    )
    assert next(iter(shown.values())) == FIRST[name].split()
    assert (len(shown) > 1) == (len(declared) > 10)


def test_the_sections_are_those_of_fabjax_test(command_line):
    _, *rest = flags_by_title(command_line("test", "--help")[1]).items()
    assert rest == [(title, flags.split()) for title, flags in SECTIONS.items()]


@pytest.mark.parametrize("name", COMMANDS)
def test_examples_can_be_pasted_from_a_narrow_terminal(command_line, monkeypatch, name):
    monkeypatch.setenv("COLUMNS", "80")
    shown = command_line(name, "--help")[1]
    for line in COMMANDS[name].help.partition("Example:")[2].splitlines():
        assert line.strip().replace("\\[", "[").strip("\b") in shown

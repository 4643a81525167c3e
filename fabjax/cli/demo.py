"""This module defines the command `fabjax demo`."""

from typing import Annotated

from typer import Option

from fabjax.cli.terminal import progress_bar

FORMULA, GROUP, HYPOTHESIS = "math ~ ses + minority + sex", "school", "minority + sex"


def demo(
    plot: Annotated[str | None, Option(help="Draw the results as .png, .pdf or .svg.")] = None,
) -> None:
    """Test 160 real schools, and show how to do the same with your own file.

    \b
    Example:
      fabjax demo --plot demo.png
    """
    import fabjax

    with progress_bar() as progress:
        data = fabjax.load_hsb()
        result = fabjax.multigroup_test(FORMULA, data, GROUP, HYPOTHESIS, progress=progress)
    table = result.table
    rejected = table[["p_f", "p_fab", "p_f_adj", "p_fab_adj"]] <= 0.05
    f, fab, f_adjusted, fab_adjusted = rejected.sum()
    print(
        f"High School and Beyond 1982: {len(data):,} pupils in {len(table)} schools.\n"
        f"In each school we fit {FORMULA}, and test that minority and sex have no effect.\n\n"
        f"Of {table['p_fab'].count()} testable schools, at level 5%:\n"
        f"  the F-test rejects   {f:3} ({f_adjusted} after Benjamini-Hochberg)\n"
        f"  the FAB test rejects {fab:3} ({fab_adjusted} after Benjamini-Hochberg)\n"
        "Both have an exact level. FAB aims each test with a prior from the other schools.\n\n"
        "On your own file:\n"
        f'  fabjax test FILE --formula "{FORMULA}" \\\n'
        f'      --group {GROUP} --hypothesis "{HYPOTHESIS}"'
    )
    if plot:
        result.plot(path=plot)

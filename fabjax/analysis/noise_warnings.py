"""These are the warnings of a result, a model and a comparison when the groups share noise.

Each function gives a list of paragraphs, which is empty if nothing was found. The first paragraph
stands alone, since the command line repeats it.
"""

from fabjax.analysis.shared_noise import SharedNoise

_FOR_A_MODEL = "Test only later rows under this model, as it has learnt the noise of these ones."


def _finding(noise: SharedNoise) -> str:
    lined_up = "position in the group" if noise.column is None else repr(noise.column)
    sign = ", of either sign" * noise.either_sign
    return (
        f"The groups share noise: in rows with the same {lined_up}, the residuals of two groups "
        f"have a correlation of about {noise.correlation:.2g}{sign}."
    )


def result_warnings(noise: SharedNoise | None, prior_is_earlier: bool) -> list[str]:
    if noise is None:
        return []
    if prior_is_earlier:
        return [
            f"{_finding(noise)} The FAB p-values and intervals can be trusted only if the prior "
            "comes from earlier rows. They cannot if it was fitted to any group's rows on these "
            "same occasions. The F-test's do not depend on the prior."
        ]
    return [
        f"{_finding(noise)} The FAB p-values and intervals cannot be trusted, because each prior "
        "has learnt that noise. The F-test's p-values and intervals can be trusted.",
        "For an exact prior, fit the model to earlier rows and test the later ones: "
        "fit_linking_model(formula, earlier, group).test(later), or --save-model and then --model.",
        "The F-test still needs each group's own errors to be independent. A pattern that the "
        "formula leaves out, or strong autocorrelation, can also cause this warning, and then "
        "spoils both tests.",
    ]


def model_warnings(noise: SharedNoise | None) -> list[str]:
    return [f"{_finding(noise)} {_FOR_A_MODEL}"] if noise else []


def is_model_warning(note: str) -> bool:
    """Tell whether a note is the model's warning, which is all that a saved model keeps of it."""
    return note.endswith(_FOR_A_MODEL)


def comparison_warnings(noise: SharedNoise | None) -> list[str]:
    if noise is None:
        return []
    return [
        f"{_finding(noise)} A comparison needs independent groups, so neither the FAB p-value nor "
        "the F-test's can be trusted."
    ]

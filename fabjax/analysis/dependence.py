"""What follows when rows or groups are not independent, and the warnings of it."""

from collections.abc import Sequence
from typing import NamedTuple

from fabjax.analysis.shared_noise import SharedNoise
from fabjax.messages import counted

_FOR_A_MODEL = "Test only later rows under this model, as it has learnt the noise of these ones."


class Dependence(NamedTuple):
    """What was found against the independence of a table's errors."""

    noise: SharedNoise | None = None
    lag: str | None = None
    """A predictor that holds the response of another row."""
    doubled: Sequence[int] = ()
    """The positions of the groups in which every row occurs more than once."""

    def against_fab(self, prior_is_earlier: bool = False, moderated: bool = False) -> str | None:
        """Give the status that says why FAB must give way to the F-test, or None if it need not.

        A lag biases every group's estimate in the same way, in earlier rows too, and a prior
        learns that bias.
        """
        if self.lag:
            return "lagged response"
        if self.noise and not prior_is_earlier:
            return "shared noise" + ", which also biases the borrowed variance" * moderated
        return None

    def result_warnings(self, prior_is_earlier: bool, moderated: bool) -> list[str]:
        if prior_is_earlier:
            outcome = (
                "The FAB p-values and intervals hold only if the prior comes from earlier rows, "
                "and not from any group's rows on these same occasions."
            )
        else:
            outcome = (
                "A prior would learn that noise, so every group gets the F-test in place of FAB. "
                "To use FAB, fit the model to earlier rows and test the later ones: "
                "fit_linking_model(formula, earlier, group).test(later), or --save-model and then "
                "--model. The check has some false alarms, so if the study's design makes the "
                "groups independent, give independent=True (--independent)."
            )
        if moderated:
            outcome += (
                " Shared noise also biases the borrowed variance, so neither moderated test keeps "
                "its level. Leave out moderate."
            )
        return self._warnings(
            f"{outcome} A pattern that the formula leaves out, autocorrelation, or rows that are "
            "noisier in every group can also cause this warning, and these harm the F-test too. So "
            "do several rows of a group on one occasion, unless cluster= names the occasion."
        )

    def model_warnings(self) -> list[str]:
        return [f"{_finding(self.noise)} {_FOR_A_MODEL}"] if self.noise else []

    def comparison_warnings(self) -> list[str]:
        return self._warnings(
            "The F-test is given in place of FAB. It too needs independent groups when it compares "
            "them, so it is only approximate. If the study's design makes the groups independent, "
            "give independent=True (--independent)."
        )

    def row_warnings(self) -> list[str]:
        warnings = []
        if self.doubled:
            warnings.append(
                f"In {counted(len(self.doubled), 'group')} every row occurs more than once, in "
                "all its columns, as after a faulty merge or append. Copies make both tests reject "
                "far too often. Remove them, as with data.drop_duplicates()."
            )
        if self.lag:
            warnings.append(
                f"The predictor {self.lag!r} is the response of another row, such as the previous "
                "one. That biases the estimates, and a prior would learn the bias, so FAB gives "
                "way to the F-test. With a lagged response the F-test is only approximate, and in "
                "short series it rejects too often."
            )
        return warnings

    def _warnings(self, outcome_of_noise: str) -> list[str]:
        of_noise = [f"{_finding(self.noise)} {outcome_of_noise}"] if self.noise else []
        return self.row_warnings() + of_noise


def _finding(noise: SharedNoise) -> str:
    lined_up = "position in the group" if noise.column is None else repr(noise.column)
    sign = ", of either sign" * noise.either_sign
    return (
        f"The groups share noise: in rows with the same {lined_up}, the residuals of two groups "
        f"have a correlation of about {noise.correlation:.2g}{sign}."
    )


def is_model_warning(note: str) -> bool:
    """Tell whether a note is the model's warning, which is all that a saved model keeps of it."""
    return note.endswith(_FOR_A_MODEL)

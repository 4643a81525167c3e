import numpy as np
import patsy
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fabjax.design.build import build_design
from fabjax.design.hypothesis import parse_hypothesis
from fabjax.errors import InputError

NAMES = ("Intercept", "ses", "age", "C(race)[T.2]", "C(race)[T.3]", "ses:age")
TERMS = {"Intercept": (0,), "ses": (1,), "age": (2,), "C(race)": (3, 4), "ses:age": (5,)}


def parse(hypothesis):
    return parse_hypothesis(hypothesis, NAMES, TERMS)


@pytest.mark.parametrize(
    ("hypothesis", "columns"),
    [
        (None, [1, 2, 3, 4, 5]),
        ("ses", [1]),
        ("age + ses", [2, 1]),
        ("ses, age", [1, 2]),
        (["ses", "age = 0"], [1, 2]),
        ("ses + ses", [1]),
        ("C(race)", [3, 4]),
        ("race", [3, 4]),
        ("race[T.3]", [4]),
        ("age : ses", [5]),
        ("1 + ses", [0, 1]),
        ("ses = age = 0", [1, 2]),
    ],
)
def test_terms_select_their_coefficients(hypothesis, columns):
    parsed = parse(hypothesis)
    assert_array_equal(parsed.matrix, np.eye(6)[columns])
    assert_array_equal(parsed.value, np.zeros(len(columns)))
    assert parsed.labels == tuple(NAMES[column] for column in columns)


def test_the_intercept_is_tested_where_it_is_all():
    assert parse_hypothesis(None, ["Intercept"], {"Intercept": (0,)}).text == "Intercept is 0"


@pytest.mark.parametrize(
    "text",
    [
        *("ses = 2", "Intercept = 50", "ses = -1e-3", "ses = age, ses:age = 0", "-ses = 1"),
        *("2*ses - age/4 = 1.5", "(ses + age)/2 = 3", "ses + 1 = 2*(age - 3)", "ses * -2 = age"),
        *("ses / --2 = 1", "ses / -+-4 = -(-age + 1)", "-ses / -(1 - 3) = +age"),
        *("ses / -2 = 1", "ses - -age = 0", "C(race)[T.2] = C(race)[T.3]", "ses = 1/4"),
    ],
)
def test_equations_match_patsy(text):
    parsed, expected = parse(text), patsy.DesignInfo(NAMES).linear_constraint(text)
    assert_allclose(parsed.matrix, expected.coefs, rtol=1e-15)
    assert_allclose(parsed.value, expected.constants.ravel(), rtol=1e-15)


@pytest.mark.parametrize(
    ("hypothesis", "words"),
    [
        ("ses + age", "ses and age are both 0"),
        ("ses + race", "ses, C(race)[T.2] and C(race)[T.3] are all 0"),
        ("2 = ses", "ses is 2"),
        ("age == ses; Intercept = 50", "age - ses is 0 and Intercept is 50"),
        ("ses = 1, 2*ses = 2, age = ses, age = 1", "ses is 1 and age - ses is 0"),
        (([0, 2, -1, 0, 0, 0], 3), "2*ses - age is 3"),
        ((np.eye(6)[1:3], [[1], [2]]), "ses is 1 and age is 2"),
        ("ses + 1e-12*age = 0, ses = 0", "ses + 1e-12*age and ses are both 0"),
    ],
)
def test_the_hypothesis_in_words_without_redundant_rows(hypothesis, words):
    assert parse(hypothesis).text == words


@pytest.mark.parametrize(
    "formula",
    ["y ~ a * x", "y ~ 0 + a:x", "y ~ C(a, contr.sum) + poly(x, 2)", "y ~ I(x > 2) + I(-x / 2)"],
)
def test_every_printed_name_is_accepted(formula):
    levels = ["1-2", "a, b", "x = y", "<5", "(none)", "p+q", "it's", "10:30", "a]"]
    design = build_design(formula, {"g": [1] * 9, "y": range(9), "x": range(9), "a": levels}, "g")
    for index, name in enumerate(design.names):
        for text, multiple in ((f"{name} = 3", 1), (f"2*{name}=3", 2)):
            parsed = parse_hypothesis(text, design.names, design.terms)
            assert_array_equal(parsed.matrix, multiple * np.eye(len(design.names))[[index]])
            assert parsed.value.tolist() == [3]


EMPTY = "The hypothesis is empty: it restricts no coefficient."


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("", EMPTY),
        ([], EMPTY),
        ("ses = ses", EMPTY),
        ((np.zeros(6), 0), EMPTY),
        ("sess", "Unknown term or coefficient 'sess' in the hypothesis. Did you mean 'ses'?"),
        (
            "ses = 1, ses = 2",
            "The hypothesis contradicts itself: ses = 2 cannot hold with the rest.",
        ),
        ((np.zeros(6), 1), "The hypothesis contradicts itself: 0 = 1 cannot hold."),
        ("ses * age = 0", "The hypothesis 'ses * age = 0' is not linear in the coefficients."),
        ("ses^2 = 1", "The hypothesis 'ses^2 = 1' is not linear in the coefficients."),
        ("ses / 0 = 1", "The hypothesis 'ses / 0 = 1' divides by zero."),
        ("ses = 1e999", "The hypothesis has a value that is not finite."),
        ("2ses = 1", "In the hypothesis, write '2ses' with a * after the number."),
        (
            "ses > 0",
            "The hypothesis 'ses > 0' has an inequality. State the null hypothesis, with =.",
        ),
        (
            "ses =",
            "Cannot read the hypothesis 'ses ='. Write equations such as 'a = 2*b, c = 0'.",
        ),
        (
            "ses - age",
            "Cannot read the hypothesis 'ses - age'. Join terms with +, as in 'a + b + a:b', "
            "or write an equation, as in 'a - b = 0'.",
        ),
        (
            "ses = 0,5",
            "The hypothesis 'ses = 0,5' mixes terms and equations. Give each part an =, "
            "as in 'a = 0, b = 0', and write decimals with a point.",
        ),
        (
            "race = 1",
            "The term 'C(race)' has 2 coefficients, so an equation must name one of them: "
            "C(race)[T.2] and C(race)[T.3].",
        ),
        (
            (np.eye(2), [0, 0]),
            "In the hypothesis (A, v), A has shape (2, 2) but needs a column for each of the 6 "
            "coefficients: Intercept, ses, age, C(race)[T.2], C(race)[T.3] and ses:age.",
        ),
        (
            (np.eye(6)[:2], [0, 0, 0]),
            "In the hypothesis (A, v), v has shape (3,) but A has shape (2, 6).",
        ),
        (([[1], [1, 2]], 0), "In the hypothesis (A, v), both must be arrays of numbers."),
        ((np.eye(6), np.nan), "The hypothesis has a value that is not finite."),
        (
            np.eye(6),
            "The hypothesis must be terms such as 'a + b', equations such as 'a = b, c = 0', "
            "or a pair (A, v), not ndarray.",
        ),
    ],
)
def test_bad_hypotheses(hypothesis, message):
    with pytest.raises(InputError) as caught:
        parse(hypothesis)
    assert str(caught.value) == message


VECTORS = st.lists(st.integers(-3, 3), min_size=6, max_size=6)


@settings(derandomize=True, database=None, max_examples=60, deadline=None)
@given(rows=st.lists(VECTORS, min_size=1, max_size=8), beta=VECTORS)
def test_consistent_equations_keep_their_rank_and_solution(rows, beta):
    matrix = np.array(rows)
    assume(matrix.any())
    sides = [" + ".join(map("{}*{}".format, row, NAMES)) for row in rows]
    parsed = parse(", ".join(map("{} = {}".format, sides, matrix @ beta)))
    assert len(parsed.matrix) == np.linalg.matrix_rank(matrix)
    assert_array_equal(parsed.matrix @ beta, parsed.value)
    assert_array_equal(parsed.matrix, parse((matrix, matrix @ beta)).matrix)


@settings(derandomize=True, database=None, max_examples=300, deadline=None)
@given(st.lists(st.sampled_from(["ses", "age", "race", *"=+-*/(),02 `"]), max_size=8).map("".join))
def test_any_text_gives_a_hypothesis_of_full_rank_or_a_message(text):
    try:
        parsed = parse(text)
    except InputError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert np.linalg.matrix_rank(parsed.matrix) == len(parsed.value) > 0

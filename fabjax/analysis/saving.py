"""Write and read a linking model as JSON. `docs/formats.md` has the format."""

import contextlib
import dataclasses
import json
import os
import re
from pathlib import Path
from types import UnionType
from typing import Any, get_args

import numpy as np
import pandas as pd

from fabjax.analysis.fitted_model import FittedModel, Mixing
from fabjax.analysis.moderating import BorrowedVariance
from fabjax.analysis.questions import Question
from fabjax.core.checks import check_numbers
from fabjax.core.priors.checks import check_prior
from fabjax.core.priors.normal import AnyPrior, Mixture, Prior, normal_parts, variance_nodes
from fabjax.core.variances import VARIANCE_MODELS, DiscreteVariance, VarianceModel
from fabjax.design.coding import Coding, in_saved_order
from fabjax.design.formulas import parse_expression
from fabjax.design.hypothesis import Hypothesis
from fabjax.design.standard_errors import check_precision
from fabjax.errors import InputError, check_choice
from fabjax.files.atomic import users_file
from fabjax.files.writing import check_destination, remember_input
from fabjax.runtime.batches import Runner
from fabjax.type_hints import CovarianceName

FORMAT = "fabjax linking model"
VERSION = 8
"""The version that is written. `_upgraded` brings older files up to it."""

Record = dict[str, Any]


def _variance_models() -> dict[str, type]:
    """Give the models of the variance that a file can hold, by their names in it."""
    return {**VARIANCE_MODELS, "discrete": DiscreteVariance}


def _variance_record(variance: Any) -> Record:
    names = {model: name for name, model in _variance_models().items()}
    if isinstance(variance, VarianceModel):
        if type(variance) not in names:
            # A file holds no code, so the user's own model is kept as the nodes that tests use.
            values, log_weights = Runner().call(variance_nodes, variance)
            variance = DiscreteVariance(values, np.exp(log_weights))
        return {"model": names[type(variance)], **dataclasses.asdict(variance)}
    return {"model": "constant", "value": variance}


def _prior_record(model: FittedModel) -> Record:
    prior: Any = model.prior
    if model._mixing is None:
        return {"mean": prior.mean, "cov": prior.cov}
    parts = zip(prior.weights, prior.priors, model._mixing.coefficients, strict=True)
    return {
        "null_share": model.null_share,
        "parts": [
            {"weight": weight, "coefficients": coefficients, "mean": part.mean, "cov": part.cov}
            for weight, part, coefficients in parts
        ],
    }


def write_model(model: FittedModel, path: str | os.PathLike[str]) -> None:
    check_destination(path, endings=[".json"], contents=[FORMAT])
    question = model._question
    _, first_part = normal_parts(model.prior)[0]
    record = {
        "format": FORMAT,
        "version": VERSION,
        "formula": question.formula,
        "group": question.group,
        "linking": question.linking,
        "weights": question.weights,
        "cluster": question.cluster,
        "precision": question.precision and question.precision._asdict(),
        "names": question.names,
        "hypothesis": dataclasses.asdict(question.hypothesis),
        "coding": dataclasses.asdict(question.coding),
        "covariates": list(model.coefficients.index),
        "coefficients": model.coefficients.to_numpy(),
        "errors": np.where(model.errors.isna(), np.array(None), model.errors),
        **_prior_record(model),
        "variance": _variance_record(first_part.variance),
        "loglik": model.loglik,
        "converged": model.converged,
        "singular": model.singular,
        "estimator": model.estimator,
        "covariance": model.covariance,
        "moderation": model.moderation and model.moderation._asdict(),
        "notes": model.notes,
        "groups": model.groups,
    }
    text = json.dumps(record, indent=1, allow_nan=False, default=lambda array: array.tolist())
    with users_file(path) as target:
        target.write_text(text + "\n", encoding="utf-8")


def _typed(record: Record, key: str, kind: type | UnionType) -> Any:
    if not isinstance(record[key], kind):
        raise InputError(f"{key!r} has the wrong type.")
    return record[key]


def _texts(record: Record, key: str) -> tuple[str, ...]:
    return tuple(map(str, _typed(record, key, list)))


def _array(record: Record, key: str, *shape: int) -> np.ndarray:
    values = np.asarray(check_numbers(repr(key), record[key]), float)
    if values.shape != shape:
        raise InputError(f"{key!r} has shape {values.shape}, not {shape}.")
    return values


def _read_prior(record: Record, covariates: int, size: int) -> tuple[AnyPrior, Mixing | None]:
    variance = dict(_typed(record, "variance", dict))
    kind = variance.pop("model")
    fitted = variance["value"] if kind == "constant" else _variance_models()[kind](**variance)

    def normal(part: Record) -> Prior:
        return Prior(_array(part, "mean", size), _array(part, "cov", size, size), fitted)

    if "mean" in record:
        return normal(record), None
    parts, share = _typed(record, "parts", list), float(_array(record, "null_share"))
    if not (parts and 0 <= share < 1):
        raise InputError("A mixture needs 'parts', and a 'null_share' from 0 to below 1.")
    slopes = np.array([_array(part, "coefficients", covariates, size) for part in parts])
    weights = np.array([_array(part, "weight") for part in parts])
    return Mixture(tuple(map(normal, parts)), weights), Mixing(share, slopes)


def _read_moderation(record: Record) -> BorrowedVariance | None:
    if (stored := _typed(record, "moderation", dict | None)) is None:
        return None
    df, variance = (float(_array(stored, key)) for key in BorrowedVariance._fields)
    if df < 0 or variance <= 0:
        raise InputError("'moderation' needs a 'df' of at least 0, and a positive 'variance'.")
    return BorrowedVariance(df, variance)


def _from_record(record: Record) -> FittedModel:
    names, covariates = _texts(record, "names"), _texts(record, "covariates")
    tested = _typed(record, "hypothesis", dict)
    labels = _texts(tested, "labels")
    size = len(labels)
    matrix, value = _array(tested, "matrix", size, len(names)), _array(tested, "value", size)
    if not size or np.linalg.matrix_rank(matrix / (np.abs(matrix).max(0) + ~matrix.any(0))) < size:
        raise InputError("The rows of its hypothesis are not independent.")
    prior, mixing = _read_prior(record, len(covariates), size)
    check_prior(prior, size)
    check_choice("covariance", record["covariance"], get_args(CovarianceName))
    precision = _typed(record, "precision", dict | None)
    question = Question(
        _typed(record, "formula", str),
        _texts(record, "group"),
        Hypothesis(matrix, value, labels, _typed(tested, "text", str)),
        names,
        _typed(record, "linking", str | None),
        _typed(record, "weights", str | None),
        Coding.from_dict(record["coding"]),
        None if precision is None else check_precision(**precision),
        _typed(record, "cluster", str | None),
    )
    coefficients = _array(record, "coefficients", len(covariates), size)
    return FittedModel(
        prior,
        pd.DataFrame(coefficients, list(covariates), list(labels)),
        pd.DataFrame(record["errors"], list(covariates), list(labels), float),
        float(record["loglik"]),
        _typed(record, "converged", bool),
        _typed(record, "singular", bool),
        _typed(record, "estimator", str),
        _texts(record, "groups"),
        _texts(record, "notes"),
        question,
        mixing,
        record["covariance"],
        _read_moderation(record),
    )


def _upgraded(record: Record) -> Record:
    """Bring a record of any version up to the newest. Nothing else knows of versions."""
    version = record["version"]
    if version < 8:
        # Constants were filed under their transform's code, whose spelling varied.
        for part in record["coding"].values():
            for name, state in part["states"].items():
                part["states"][name] = [state[call] for call in in_saved_order(state)]
    if version < 7:
        errors = np.full(np.shape(record["coefficients"]), None)
        record = {"cluster": None, "errors": errors} | record
    if version < 6:
        record = {"covariance": "full", "moderation": None} | record
    if version in (1, 2, 3, 6):
        record = {"precision": None} | record
    if version == 1:
        record["group"] = [_typed(record, "group", str)]
        with contextlib.suppress(InputError):  # Later checks report a faulty formula.
            _admit_misread_response(record)
    return record


def _admit_misread_response(record: Record) -> None:
    """Let a model that was fitted to post, for post - pre, serve the response that was meant.

    Version 1 may hold such a model. Any prior keeps the level, so only power is lost.
    """
    states = record["coding"]["model"]["states"]
    typed = _typed(record, "formula", str).partition("~")[0]
    fitted = next(iter(states), "")
    operator = re.compile(r"\*\*|(?<![0-9]e)[-+*/^]")
    if len(operator.findall(typed)) > len(operator.findall(fitted)):
        # With no table at hand, every word may be a column.
        words = ["".join(each) for each in re.findall(r"`([^`]+)`|([^\W\d][\w. ]*)", typed)]
        meant = parse_expression(typed, [fitted, *map(str.strip, words)], []).name
        states[meant] = []
        record["notes"].append(
            f"The prior was fitted to {fitted!r}, not to {meant!r}. Fit it again for the sake of "
            "power."
        )


def read_model(path: str | os.PathLike[str]) -> FittedModel:
    try:
        record = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        record = None
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved linking model, or it is damaged.")
    remember_input(path, [FORMAT])
    if record.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has format version {record.get('version')!r}, and this fabjax reads up to "
            f"version {VERSION}. Upgrade fabjax."
        )
    try:
        return _from_record(_upgraded(record))
    except KeyError as error:
        raise InputError(f"The linking model in {path} is damaged: it lacks {error}.") from None
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"The linking model in {path} is damaged. {error}") from None

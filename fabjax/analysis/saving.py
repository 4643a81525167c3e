"""A linking model as JSON. `docs/saved-models.md` describes the format."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fabjax.analysis.linking import FittedModel
from fabjax.analysis.posing import Question
from fabjax.core.checks import check_numbers
from fabjax.core.prior_checks import check_prior
from fabjax.core.priors import Prior
from fabjax.core.variances import VARIANCE_MODELS
from fabjax.design.build import Coding
from fabjax.design.hypothesis import Hypothesis
from fabjax.errors import InputError
from fabjax.files.atomic import atomic_path
from fabjax.files.writing import check_destination

FORMAT = "fabjax linking model"
VERSIONS = (1, 2)
"""Version 2 is written only where several columns name the groups."""


def _variance_record(variance: Any) -> dict[str, Any]:
    for name, model in VARIANCE_MODELS.items():
        if isinstance(variance, model):
            return {"model": name, **dataclasses.asdict(variance)}  # type: ignore[call-overload]
    return {"model": "constant", "value": variance}


def write_model(model: FittedModel, path: str | os.PathLike[str]) -> None:
    check_destination(path, endings=[".json"])
    question, prior = model._question, model.prior
    several = len(question.group) > 1
    record = {
        "format": FORMAT,
        "version": 2 if several else 1,
        "formula": question.formula,
        "group": question.group if several else question.group[0],
        "linking": question.linking,
        "weights": question.weights,
        "names": question.names,
        "hypothesis": dataclasses.asdict(question.hypothesis),
        "coding": question.coding.to_dict(),
        "covariates": list(model.coefficients.index),
        "coefficients": model.coefficients.to_numpy(),
        "mean": prior.mean,
        "cov": prior.cov,
        "variance": _variance_record(prior.variance),
        "loglik": model.loglik,
        "converged": model.converged,
        "singular": model.singular,
        "estimator": model.estimator,
        "notes": model.notes,
        "groups": model.groups,
    }
    text = json.dumps(record, indent=1, allow_nan=False, default=lambda array: array.tolist())
    try:
        with atomic_path(os.path.expanduser(path)) as target:
            target.write_text(text + "\n", encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _typed(record: dict[str, Any], key: str, kind: Any) -> Any:
    if not isinstance(record[key], kind):
        raise InputError(f"{key!r} has the wrong type.")
    return record[key]


def _texts(record: dict[str, Any], key: str) -> tuple[str, ...]:
    return tuple(map(str, _typed(record, key, list)))


def _array(record: dict[str, Any], key: str, *shape: int) -> np.ndarray:
    values = np.asarray(check_numbers(repr(key), record[key]), float)
    if values.shape != shape:
        raise InputError(f"{key!r} has shape {values.shape}, not {shape}.")
    return values


def _from_record(record: dict[str, Any]) -> FittedModel:
    names, covariates = _texts(record, "names"), _texts(record, "covariates")
    tested = _typed(record, "hypothesis", dict)
    labels = _texts(tested, "labels")
    size = len(labels)
    matrix, value = _array(tested, "matrix", size, len(names)), _array(tested, "value", size)
    if not size or np.linalg.matrix_rank(matrix / (np.abs(matrix).max(0) + ~matrix.any(0))) < size:
        raise InputError("The rows of its hypothesis are not independent.")
    variance = dict(_typed(record, "variance", dict))
    kind = variance.pop("model")
    fitted = variance["value"] if kind == "constant" else VARIANCE_MODELS[kind](**variance)
    prior = Prior(_array(record, "mean", size), _array(record, "cov", size, size), fitted)
    check_prior(prior, size)
    question = Question(
        _typed(record, "formula", str),
        (_typed(record, "group", str),) if record["version"] == 1 else _texts(record, "group"),
        Hypothesis(matrix, value, labels, _typed(tested, "text", str)),
        names,
        _typed(record, "linking", str | None),
        _typed(record, "weights", str | None),
        Coding.from_dict(record["coding"]),
    )
    coefficients = _array(record, "coefficients", len(covariates), size)
    return FittedModel(
        prior,
        pd.DataFrame(coefficients, list(covariates), list(labels)),
        float(record["loglik"]),
        _typed(record, "converged", bool),
        _typed(record, "singular", bool),
        _typed(record, "estimator", str),
        _texts(record, "groups"),
        _texts(record, "notes"),
        question,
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
    if record.get("version") not in VERSIONS:
        raise InputError(
            f"{path} has format version {record.get('version')!r}, and this fabjax reads up to "
            f"version {VERSIONS[-1]}. Upgrade fabjax."
        )
    try:
        return _from_record(record)
    except KeyError as error:
        raise InputError(f"The linking model in {path} is damaged: it lacks {error}.") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"The linking model in {path} is damaged. {error}") from None

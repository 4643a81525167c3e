"""Import the readers and writers that are optional."""

import importlib
from types import ModuleType

from fabjax.errors import InputError


def require(module: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(
            f"{purpose} needs {package}. Install fabjax with its extra: fabjax[io]."
        ) from None

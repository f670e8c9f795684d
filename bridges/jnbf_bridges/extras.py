"""Optional dependencies, imported only when they are used."""

from importlib import import_module
from types import ModuleType

from jnbf.errors import InputError


def require(module_name: str, extra: str) -> ModuleType:
    """Import a module that comes with one of the project's extras, or say how to install it."""
    try:
        return import_module(module_name)
    except ImportError as error:
        raise InputError(
            f"This needs {module_name}, which could not be imported ({error}). "
            f'It comes with jnbf[{extra}]. In a clone of jnbf, run: pip install ".[{extra}]"'
        ) from error

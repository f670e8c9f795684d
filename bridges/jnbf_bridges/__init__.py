"""Files, outside solvers and the terminal for `jnbf`.

Names are imported when first used, so that the command line starts without JAX, NumPy or ONNX.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jnbf_bridges.formats.networks.nnet import read_nnet
    from jnbf_bridges.formats.networks.onnx.reader import read_onnx
    from jnbf_bridges.formats.networks.parameters import transfer_weights
    from jnbf_bridges.formats.networks.state_dict import read_state_dict
    from jnbf_bridges.formats.networks.weights import read_weights
    from jnbf_bridges.formats.problems.reader import load_problem
    from jnbf_bridges.formats.problems.reweighting import write_weights
    from jnbf_bridges.formats.results.checking import check_folder
    from jnbf_bridges.formats.results.export import export_conditions
    from jnbf_bridges.formats.results.store import load_result, save_result
    from jnbf_bridges.solvers import AbcrownVerifier, MipVerifier

__all__ = [
    "AbcrownVerifier",
    "MipVerifier",
    "check_folder",
    "export_conditions",
    "load_problem",
    "load_result",
    "read_nnet",
    "read_onnx",
    "read_state_dict",
    "read_weights",
    "save_result",
    "transfer_weights",
    "write_weights",
]

_MODULES = {
    "AbcrownVerifier": "solvers",
    "MipVerifier": "solvers",
    "check_folder": "formats.results.checking",
    "export_conditions": "formats.results.export",
    "load_problem": "formats.problems.reader",
    "load_result": "formats.results.store",
    "read_nnet": "formats.networks.nnet",
    "read_onnx": "formats.networks.onnx.reader",
    "read_state_dict": "formats.networks.state_dict",
    "read_weights": "formats.networks.weights",
    "save_result": "formats.results.store",
    "transfer_weights": "formats.networks.parameters",
    "write_weights": "formats.problems.reweighting",
}

if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

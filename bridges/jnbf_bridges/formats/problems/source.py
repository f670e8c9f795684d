"""The files that a problem was read from, kept with it so that a result can hold exactly those bytes."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from jnbf.errors import InputError
from jnbf_bridges.formats import limits
from jnbf_bridges.formats.files import located, read_bytes, within
from jnbf_bridges.formats.networks import advice
from jnbf_bridges.formats.networks.arrays import ARRAY_SUFFIXES, parse_variables
from jnbf_bridges.formats.networks.network import Network
from jnbf_bridges.formats.networks.nnet import read_nnet
from jnbf_bridges.formats.networks.onnx.reader import read_onnx
from jnbf_bridges.formats.networks.state_dict import read_state_dict
from jnbf_bridges.formats.networks.weights import read_weights
from jnbf_bridges.formats.problems.toml_text import BACKSLASHES

STATE_DICT_SUFFIXES = (".pt", ".pth")

Outputs = str | int | list[str | int] | None


@dataclass(frozen=True)
class ModelFile:
    """A network's or a plant's bytes, and the name that it should be saved under."""

    name: str
    content: bytes = field(repr=False)


@dataclass(frozen=True)
class Source:
    """What `Problem.source` holds for a problem from a file."""

    text: str = field(repr=False)
    """The problem file, as standard TOML."""
    models: Mapping[str, ModelFile]
    """By the name that the text gives them."""
    paths: tuple[Path, ...] = ()
    """Where the problem file and then its models really were. A result never overwrites them."""
    tools: Mapping[str, Any] = field(default_factory=dict)
    """The file's overrides of `ToolOptions`."""

    @staticmethod
    def write_weights(problem: Any, weights: Any) -> Any:
        """How `jnbf.repair` writes weights, unless it is told otherwise."""
        from jnbf_bridges.formats.problems.reweighting import write_weights  # That module imports this one.

        return write_weights(problem, weights)


class ModelReader:
    """Reads the networks that one problem file names, and remembers them.

    When `confined`, the file is not trusted: it may name only data files within its own folder.
    """

    def __init__(self, folder: Path, *, confined: bool) -> None:
        self._folder = folder
        self._confined = confined
        self._bytes_read = 0
        self.models: dict[str, ModelFile] = {}
        self.paths: list[Path] = []

    def read(
        self,
        name: str,
        inputs: int,
        outputs: int | None,
        activation: str | None = None,
        output: Outputs = None,
    ) -> Network:
        """Read a network, in the format that its name ends with.

        Args:
            name: The file, as the problem names it.
            inputs: How many inputs the problem has for it. The caller checks the network's own.
            outputs: How many outputs it needs, likewise; None for any number.
            activation: What follows each hidden layer, for a file that does not say.
            output: The name or the position of one of an ONNX model's outputs, or a list of them.

        Raises:
            InputError: The file cannot be read as a network.
        """
        path = self._path(name)
        network = self._network(path, inputs, outputs, activation, output)
        self._remember(name, path, ModelFile(path.stem + network.suffix, network.content))
        return network

    def read_arrays(self, name: str) -> dict[str, np.ndarray]:
        """Read the variables of a `.mat` or `.npz` file that are real numbers, as float64.

        They keep their stored shapes, so MATLAB's vectors and scalars have two axes.

        Raises:
            InputError: The file cannot be read.
        """
        path = self._path(name)
        suffix = path.suffix.lower()
        with located(path):
            if suffix not in ARRAY_SUFFIXES:
                raise InputError("Matrices are read from a .mat or .npz file.")
            content = read_bytes(path, limits.MODEL_BYTES)
            variables = parse_variables(content, suffix)
        self._remember(name, path, ModelFile(path.stem + suffix, content))
        return {key: value for key, value in variables.items() if isinstance(value, np.ndarray)}

    def _remember(self, name: str, path: Path, model: ModelFile) -> None:
        if self.models.setdefault(name, model) != model:
            raise InputError(f"{path} changed while it was being read.")
        self._bytes_read += len(model.content)
        limits.check_limit(self._bytes_read, 2 * limits.MODEL_BYTES, "bytes in all its networks")
        self.paths.append(Path(os.path.realpath(path)))

    def _path(self, name: str) -> Path:
        if any(character in name for character in "\b\f\n\r\t\0"):
            raise InputError(f"{name!r} holds a control character. {BACKSLASHES}")
        portable = name.replace("\\", "/")
        if self._confined:
            return within(self._folder, portable)
        return self._folder / os.path.expanduser(portable)

    def _network(
        self, path: Path, inputs: int, outputs: int | None, activation: str | None, output: Outputs
    ) -> Network:
        suffix = path.suffix.lower()
        if suffix not in (".onnx", ".nnet", *STATE_DICT_SUFFIXES, *ARRAY_SUFFIXES):
            raise InputError(f"{path}: {advice.for_format(suffix)}")
        if output is not None and suffix != ".onnx":
            raise InputError(f"{path} has only one output, a vector. Remove `output`.")
        if suffix in ARRAY_SUFFIXES:
            return read_weights(path, activation, inputs, outputs)
        if suffix in STATE_DICT_SUFFIXES:
            if self._confined:
                raise InputError(f"{path} is a pickle, which is never opened from a result folder.")
            if activation is None:
                raise InputError(
                    f"{path} is a PyTorch state dict, which does not record its activation. "
                    'Add activation = "relu" (or "tanh", or "sigmoid") beside `file`.'
                )
            return read_state_dict(path, activation, inputs, outputs)
        network = read_nnet(path) if suffix == ".nnet" else read_onnx(path, inputs, output=output)
        if activation is not None and activation not in network.activations:
            raise InputError(
                f"{path} sets its own activations, and has no {activation}. Remove `activation`."
            )
        return network

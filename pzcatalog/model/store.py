"""model/: one .npy file for each array, and model.json. Nothing is pickled."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pzcatalog.errors import InputError
from pzcatalog.estimators.guided.votes import Guide
from pzcatalog.model.model import Method, Model, Training, Weights
from pzcatalog.networks.network import Network
from pzcatalog.redshift.grid import Grid
from pzcatalog.storage.files import atomic_file, checksum, write_text
from pzcatalog.storage.versions import FORMAT_VERSION, check_format_version

MODEL = "model"


def flatten(model: Model) -> dict[str, Any]:
    """Return a model as named arrays, and a few values that JSON can hold."""
    parts = {"training": model.training, "weights": model.weights, "guide": model.guide, "network": model.network}
    flat = {"method": model.method._asdict(), "sample": model.sample}
    while parts:
        name, part = parts.popitem()
        for field, value in part._asdict().items() if part else ():
            (parts if isinstance(value, Network) else flat)[f"{name}.{field}"] = value
    return flat if model.factor is None else flat | {"factor": model.factor}


def unflatten(flat: Mapping[str, Any]) -> Model:
    """Undo `flatten`."""

    def part(kind: Any, name: str, **given: Any) -> Any:
        if f"{name}.{kind._fields[-1]}" not in flat:
            return None
        return kind(**{field: flat[f"{name}.{field}"] for field in kind._fields if field not in given}, **given)

    return Model(
        Method(**flat["method"] | {"grid": Grid(*flat["method"]["grid"])}),
        part(Training, "training", bands=tuple(flat["training.bands"])),
        part(Weights, "weights"),
        flat["sample"],
        part(Guide, "guide", center=part(Network, "guide.center"), spread=part(Network, "guide.spread")),
        part(Network, "network"),
        flat.get("factor"),
    )


def save_model(folder: Path, model: Model) -> None:
    """Write a model into a new folder."""
    folder.mkdir()
    values, checksums = {}, {}
    for name, value in sorted(flatten(model).items()):
        if isinstance(value, np.ndarray):
            with atomic_file(folder / f"{name}.npy") as file:
                np.lib.format.write_array(file, np.ascontiguousarray(value), allow_pickle=False)
            checksums[name] = file.checksum
        else:
            values[name] = value
    write_text(
        folder / "model.json", json.dumps({"format_version": FORMAT_VERSION, **values, "arrays": checksums}, indent=1)
    )


def model_file(path: Path) -> Path:
    """Return a model's model.json, given its build's folder or its own."""
    for folder in (path, path / MODEL):
        if (folder / "model.json").is_file():
            return folder.resolve() / "model.json"
    raise InputError(f"{path} holds no model. Give --model the output folder of a finished build.")


def load_model(path: Path) -> Model:
    """Read the model of a build."""
    folder = model_file(path).parent
    try:
        stored = json.loads((folder / "model.json").read_bytes())
        check_format_version(folder / "model.json", stored)
        for name, expected in stored.pop("arrays").items():
            if checksum(file := folder / f"{Path(name).name}.npy") != expected:
                raise ValueError(f"{file.name} is missing or fails its checksum")
            stored[name] = np.load(file, allow_pickle=False)
        return unflatten(stored)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"The model in {folder} is damaged ({error}). Run its build again to remake it.") from None

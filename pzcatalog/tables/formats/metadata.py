"""What astropy and pandas record about a table, beside its columns."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import yaml


class _PlainLoader(yaml.SafeLoader):
    """Reads astropy's YAML as lists and dictionaries, and builds none of the objects that its tags name."""


def _untagged(loader: yaml.SafeLoader, _: str, node: Any) -> Any:
    if isinstance(node, yaml.MappingNode):
        return loader.construct_mapping(node, deep=True)
    return loader.construct_sequence(node, deep=True) if isinstance(node, yaml.SequenceNode) else node.value


_PlainLoader.add_multi_constructor("", _untagged)


def astropy_units(lines: Sequence[str]) -> dict[str, str]:
    """Return the columns' units from the YAML header that astropy writes into Parquet and HDF5."""
    try:
        header = yaml.load("\n".join(lines), _PlainLoader)
        units = {column["name"]: str(column["unit"]) for column in header["datatype"] if column.get("unit")}
        # A masked quantity keeps its unit with the recipe for putting it together again.
        for name, recipe in dict(header.get("meta") or {}).get("__serialized_columns__", {}).items():
            if isinstance(unit := recipe.get("unit"), dict):
                units.setdefault(name, str(unit["unit"]))
    except (yaml.YAMLError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"bad astropy header: {error}") from None
    return units


def pandas_ranges(metadata: Mapping[bytes, bytes]) -> dict[str, range]:
    """Return a named RangeIndex, which pandas keeps in a Parquet file's metadata alone."""
    indexes = json.loads(metadata.get(b"pandas", b"{}")).get("index_columns", [])
    ranges = (index for index in indexes if isinstance(index, dict) and index.get("kind") == "range")
    return {str(each["name"]): range(each["start"], each["stop"], each["step"]) for each in ranges if each.get("name")}

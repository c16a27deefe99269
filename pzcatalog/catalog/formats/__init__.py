"""The output formats. Each module has `write(path, contents, blocks)` and `read(path, contents)`.

`write` returns the file's checksum. `blocks` is called to stream the slice, perhaps more than once.
"""

import importlib
from types import ModuleType

BEST_TO_READ = ("parquet", "fits", "qp", "dat", "dr7")


def module_for(file_format: str) -> ModuleType:
    """Import a format when it is first used: astropy and h5py are slow to load."""
    return importlib.import_module(f"{__name__}.{file_format}")

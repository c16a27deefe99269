import pytest

from pzcatalog.settings import load_settings
from pzcatalog.tables.loading import load
from pzcatalog.tables.options import TableOptions
from pzcatalog.tables.rows import Selection
from pzcatalog.tables.source import TRAINING_ROLES, open_source


@pytest.fixture
def read():
    """Read a path as photometry, with a redshift if it has one."""

    def read_path(path, **chosen):
        settings = load_settings(photometry=path, **chosen)
        return load(open_source(TableOptions.of(settings, "photometry"), TRAINING_ROLES), Selection.of(settings))

    return read_path

import pytest

from pzcatalog.cluster.connecting import connect
from pzcatalog.cluster.options import ClusterOptions
from pzcatalog.errors import InputError
from pzcatalog.settings import load_settings


def test_a_performance_report_replaces_only_an_earlier_one(client, tmp_path):
    options = ClusterOptions.of(load_settings(performance_report=(page := tmp_path / "dask.html")))
    for _ in range(2):
        with connect(options, 1, tmp_path, client):
            client.submit(abs, -1, pure=False).result()
        assert "Dask Performance Report" in page.read_text()
    page.write_text("my notes")
    with pytest.raises(InputError, match="--performance-report"), connect(options, 1, tmp_path, client):
        pass
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"dask.html": "my notes"}

import pytest

from pzcatalog.cluster.batch import job_options
from pzcatalog.cluster.connecting import connect
from pzcatalog.cluster.options import ClusterOptions
from pzcatalog.errors import InputError
from pzcatalog.settings import load_settings


@pytest.mark.parametrize(
    ("system", "walltime", "lifetime"),
    [
        ("slurm", "01:00:00", "3060s"),
        ("slurm", "1-00:00:00", "73440s"),
        ("slurm", "20", "1020s"),
        ("lsf", "2:00", "6120s"),
        ("pbs", "10:00", "510s"),
    ],
)
def test_batch_workers_retire_before_their_wall_time(system, walltime, lifetime, tmp_path):
    options = job_options(
        ClusterOptions.of(load_settings(cluster=system, jobqueue=f"cores=4,walltime={walltime}")), tmp_path
    )
    assert options["worker_extra_args"][:2] == ["--lifetime", lifetime]
    assert options["processes"] == 4


@pytest.mark.parametrize("system", ["slurm", "pbs", "sge", "lsf", "htcondor"])
def test_dask_jobqueue_accepts_our_options_and_its_workers_use_tls(system, tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.which", lambda name: name)
    monkeypatch.setattr("dask_jobqueue.JobQueueCluster.adapt", lambda *_, **__: None)
    local = {"scheduler_options": {"host": "127.0.0.1", "dashboard": False}} | (
        {"use_stdin": True} if system == "lsf" else {}
    )
    settings = ClusterOptions.of(load_settings(cluster=system, jobqueue=local))
    with connect(settings, 1, tmp_path) as client:
        script = client.cluster.job_script()
    assert "tls://127.0.0.1" in script
    assert f"--tls-key {tmp_path}/tls/key.pem" in script
    assert (tmp_path / "tls").stat().st_mode & 0o077 == 0
    (hostile := tmp_path / "$(touch it)").mkdir()
    with pytest.raises(InputError, match="job script would misread"), connect(settings, 1, hostile):
        pass
    (hostile / "ca.pem").write_text("")
    own = settings._replace(tls_ca_file=hostile / "ca.pem", tls_cert=tmp_path / "tls/certificate.pem")
    with pytest.raises(InputError, match="Give --tls-ca-file a path"), connect(own, 1, tmp_path):
        pass

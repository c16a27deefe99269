import dask
import dask_jobqueue
import pytest

from pzcatalog.cluster.batch_systems import SYSTEMS
from pzcatalog.cluster.connecting import connect
from pzcatalog.cluster.job_options import job_options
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


def options_of(system, jobqueue, folder):
    return job_options(ClusterOptions.of(load_settings(cluster=system, jobqueue=jobqueue)), folder)


def script_of(system, jobqueue, folder):
    options = options_of(system, jobqueue, folder)
    del options["scheduler_options"]
    job_class = getattr(dask_jobqueue, SYSTEMS[system].cluster_class).job_cls
    return job_class("tcp://127.0.0.1:1", name="job", **options).job_script()


@pytest.mark.parametrize(
    ("system", "jobqueue", "lines"),
    [
        ("slurm", "account=0123,queue=007,job-cpu=3", ["#SBATCH -A 0123", "#SBATCH -p 007", "--cpus-per-task=3"]),
        ("slurm", "job_extra_directives=--qos long,nanny=false", ["#SBATCH --qos long\n", "--no-nanny"]),
        ("slurm", "worker_extra_args=--lifetime=5m", ["--death-timeout 60 --lifetime=5m\n"]),
        ("lsf", "walltime=01:30:00", ["#BSUB -W 01:30\n", "--lifetime 4590s"]),
        ("lsf", "walltime=90", ["#BSUB -W 01:30\n", "--lifetime 4590s"]),
        ("pbs", "walltime=1-01:00:00", ["walltime=25:00:00"]),
        ("sge", "cores=4,memory=8GiB,walltime=10:00", ["-l mem_free=2048M", "-pe smp 4", "h_rt=00:10:00"]),
        ("sge", "cores=4,resource_spec=h_data=3G,job_extra_directives=-pe shared 4", ["h_data=3G", "-pe shared 4\n\n"]),
    ],
)
def test_the_job_script_says_what_the_user_meant(system, jobqueue, lines, tmp_path):
    script = script_of(system, jobqueue, tmp_path)
    assert [line for line in lines if line not in script] == []


def test_a_sites_configuration_lies_under_the_users_settings(tmp_path):
    site = {"cores": 8, "processes": 4, "scheduler-options": {"interface": "ib0", "port": 8790}, "disk": "9GB"}
    with dask.config.set({f"jobqueue.htcondor.{name}": value for name, value in site.items()}):
        plain = options_of("htcondor", {}, tmp_path)
        own = options_of("htcondor", {"cores": 2, "scheduler_options": {"host": "127.0.0.1"}}, tmp_path)
    assert (plain["cores"], plain["processes"], plain["disk"], own["processes"]) == (8, 4, "9GB", 2)
    assert plain["scheduler_options"] == {"dashboard_address": "127.0.0.1:0", "interface": "ib0", "port": 8790}
    assert own["scheduler_options"] == {"dashboard_address": "127.0.0.1:0", "host": "127.0.0.1", "port": 8790}


@pytest.mark.parametrize(
    "bad", ["cores=two", "cores=0", "processes=3", "walltime=1h", "nanny=2", "scheduler_options=x"]
)
def test_a_setting_that_cannot_be_meant_is_named(bad, tmp_path):
    with pytest.raises(InputError, match=bad.partition("=")[0]):
        options_of("slurm", bad, tmp_path)


@pytest.mark.parametrize("system", ["slurm", "pbs", "sge", "lsf", "htcondor"])
def test_dask_jobqueue_accepts_our_options_and_its_workers_use_tls(system, tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.which", lambda name: name)
    monkeypatch.setattr("pzcatalog.cluster.fleet.Fleet.start", lambda *_, **__: None)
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

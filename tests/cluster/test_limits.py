import pytest

from pzcatalog.cluster import limits

VERSION_2 = {
    "cgroup": "0::/slurm/job/step\n",
    "mountinfo": "30 20 0:26 / {0}/all rw shared:4 - cgroup2 cgroup2 rw\n",
    "all/slurm/memory.max": "9000",
    "all/slurm/job/memory.max": "4000",
    "all/slurm/job/cpu.max": "250000 100000",
    "all/slurm/job/step/memory.max": "max",
    "all/slurm/job/step/cpu.max": "max 100000",
    "all/slurm/other/memory.max": "1",
}
VERSION_1_IN_A_CONTAINER = {
    "cgroup": "4:memory:/pod/job/step\n3:cpu,cpuacct:/pod/job\n0::/\n",
    "mountinfo": "31 20 0:27 /pod {0}/m rw - cgroup cgroup rw,memory\n"
    "32 20 0:28 /pod {0}/c rw - cgroup cgroup rw,cpu,cpuacct\n",
    "m/job/memory.limit_in_bytes": "4000",
    "m/job/step/memory.limit_in_bytes": "9223372036854771712",
    "c/cpu.cfs_quota_us": "300000",
    "c/cpu.cfs_period_us": "100000",
    "c/job/cpu.cfs_quota_us": "-1",
    "c/job/cpu.cfs_period_us": "100000",
}


@pytest.mark.parametrize(
    ("files", "expected"), [(VERSION_2, (4000, 3)), (VERSION_1_IN_A_CONTAINER, (4000, 3)), ({}, (10**12, 64))]
)
def test_the_tightest_limit_above_the_process_counts(files, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MEMORY_LIMIT", 10**12)
    monkeypatch.setattr(limits, "CPU_COUNT", 64)
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text.format(tmp_path))
    assert (limits.usable_memory(tmp_path), limits.usable_cores(tmp_path)) == expected

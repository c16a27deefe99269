import errno

import pytest

from pzcatalog.cluster.progress import Progress
from pzcatalog.cluster.runner import Job, Runner
from pzcatalog.cluster.work import Work
from pzcatalog.errors import BuildError
from pzcatalog.storage import retrying


def test_a_task_outlasts_passing_faults_with_growing_pauses_but_not_for_ever(client, tmp_path, monkeypatch):
    pauses = []
    monkeypatch.setattr(retrying, "time", type("Clock", (), {"sleep": pauses.append}))

    def stumble(work, name, faults):
        with (work.root / name).open("a") as tries:
            tries.write(".")
        if (count := len((work.root / name).read_text())) <= faults:
            raise OSError(errno.EIO, "Input/output error")
        return {"tries": count}

    runner = Runner(Work(tmp_path), Progress(), lambda: client, 60)
    assert runner.run("toy", [Job(None, 1, stumble, ("passing", 6))]) == [{"tries": 7}]
    assert pauses == sorted(pauses)
    assert 20 < sum(pauses) < 40
    with pytest.raises(BuildError, match="Input/output error"):
        runner.run("toy", [Job(None, 1, stumble, ("lasting", 99))])
    assert (tmp_path / "lasting").read_text() == "." * 7

from pzcatalog.cluster.progress import Progress
from pzcatalog.cluster.runner import Job, Runner
from pzcatalog.cluster.work import Work


def square(work, number):
    if number == 7 and not (failed := work.root / "failed").exists():
        failed.touch()
        raise ArithmeticError("once")
    return {"square": number**2}


def test_many_jobs_share_tasks_and_each_gets_its_own_result_despite_a_failure(client, tmp_path):
    runner, before = Runner(Work(tmp_path), Progress(), lambda: client, 60), client.cluster.scheduler.n_tasks
    records = runner.run("square", [Job(None, 1, square, (number,)) for number in range(1500)])
    assert [record["square"] for record in records] == [number**2 for number in range(1500)]
    assert 200 < client.cluster.scheduler.n_tasks - before < 800

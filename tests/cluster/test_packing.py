"""How a stage's jobs are packed into Dask tasks."""

import math

import pytest

from pzcatalog.cluster.runner import _messages


@pytest.mark.parametrize(("jobs", "threads"), [(1, 200), (200, 200), (201, 200), (4800, 200), (4800, 1000), (70, 3)])
def test_every_job_is_sent_once_and_no_task_takes_more_than_a_threads_share(jobs, threads):
    tasks = [task for message in _messages(list(range(jobs)), threads) for task in message]
    assert [job for task in tasks for job in task] == list(range(jobs))
    assert len(tasks) >= min(jobs, threads)
    assert all(0 < len(task) <= math.ceil((jobs - task[0]) / threads) for task in tasks)


def test_a_stage_of_lssts_size_needs_a_sixth_as_many_tasks_as_jobs():
    assert sum(map(len, _messages(list(range(4800)), 200))) <= 800

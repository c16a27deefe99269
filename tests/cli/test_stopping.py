"""Signals that arrive where Python cannot raise."""

import subprocess
import sys

import pytest

SIGNAL_IN_A_DESTRUCTOR = """
import signal, sys, time, typer
from pzcatalog.cli.command import command

class Unlucky:
    def __del__(self):
        signal.raise_signal(int(number))
        time.sleep(1)

@command()
def work():
    Unlucky()
    time.sleep(30)

number = sys.argv.pop()
signal.signal(signal.SIGINT, signal.default_int_handler)
typer.run(work)
"""


@pytest.mark.parametrize("number", [2, 15])
def test_a_signal_that_lands_in_a_destructor_still_stops_the_command(number):
    ended = subprocess.run([sys.executable, "-c", SIGNAL_IN_A_DESTRUCTOR, str(number)], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (128 + number, "error: Stopped.\n")

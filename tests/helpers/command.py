"""Running the command in this process."""

import shlex

from cifair_cli._main import main


def cifair(line, status=0):
    assert main(shlex.split(line)) == status

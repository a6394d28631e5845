from pathlib import Path

import pytest

from sncpeer import mounts
from sncpeer.node.rollout import shell
from tests.processes import wait_for


def test_a_command_that_is_stopped_gets_time_to_tidy_up_and_leaves_nothing_running(tmp_path):
    (tmp_path / "worker").write_text(
        "trap 'sleep 0.5; touch tidied; exit' TERM; echo $$ >>pids; while :; do sleep 0.05; done"
    )
    (tmp_path / "stubborn").write_text("trap '' TERM; echo $$ >>pids; exec sleep 100")
    (pids := tmp_path / "pids").touch()
    command = (
        f"cd {tmp_path}; setsid sh stubborn & bash -mc 'sh stubborn & wait' & sh worker & wait"
    )

    def stop_once_all_run(*_):
        if len(pids.read_text().split()) == 3:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        shell.execute(command, {}, 60, stop_once_all_run)
    assert (tmp_path / "tidied").exists()
    wait_for(lambda: not any(map(is_running, pids.read_text().split())), 20)


def is_running(pid):
    return ") Z " not in (mounts.text(Path(f"/proc/{pid}/stat")) or ") Z ")

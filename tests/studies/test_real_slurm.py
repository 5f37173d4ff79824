"""A study's scripts on a one-node Slurm that runs in namespaces of its own."""

import json
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from helpers import ANSWERS, case_path, finish, start

ISOLATED = ["unshare", "--net", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]
PROGRAMS = ["unshare", "ip", "munged", "slurmctld", "slurmd", "sbatch"]
NO_SLURM = 77
ENDLESS = "set.time.steps = 4000\nset.mesh.cells = [32, 32]\nset.solver.rtol = 1e-14\n"
STUDIES = {
    "solved": "ranks = [2]",
    "timeout": ENDLESS + "timeout = 1",
    "module": 'slurm.modules = ["no-such-module"]',
    "queued": "slurm.options.hold = true",
    "cancelled": 'slurm.launcher = ["srun", "sh", "-c", "touch ../started; sleep 300"]',
    "limit": 'slurm.launcher = ["srun", "sh", "-c", "touch ../started; sleep 300"]',
}
SESSION = """
set -e
for study in *.toml; do
    python -m spacetime study $study --slurm
    studies/${study%.toml}/slurm/submit.sh
done
until [ -e studies/cancelled/started -a -e studies/limit/started ]; do sleep 0.2; done
scancel $(cat studies/queued/runs/*.job studies/cancelled/runs/*.job)
scontrol update JobId=$(cat studies/limit/runs/*.job) EndTime=now+2
while [ -n "$(squeue --noheader)" ]; do sleep 0.5; done
for study in *.toml; do
    python -m spacetime study $study --collect || echo "status $?"
done
"""


@pytest.mark.slow
@pytest.mark.mpi
def test_jobs_that_end_in_every_way(monkeypatch):
    if os.geteuid() or not all(map(shutil.which, PROGRAMS)):
        pytest.skip(f"needs root and {', '.join(PROGRAMS)}")
    if finish(start([*ISOLATED, "true"])).returncode:
        pytest.skip("cannot make namespaces")
    with tempfile.TemporaryDirectory() as folder:  # a socket's path must be short
        monkeypatch.chdir(folder)
        for name, text in STUDIES.items():
            case = json.dumps(str(case_path("heat-data")))
            Path(f"{name}.toml").write_text(f"case = {case}\n{text}")
        cluster = Path(__file__).with_name("one_node_slurm.sh")
        done = finish(start([*ISOLATED, "bash", cluster, "bash", "-c", SESSION]), 150)
        if done.returncode == NO_SLURM:
            pytest.skip(f"Slurm did not start: {done.stderr}")
        assert done.returncode == 0, done.stderr
        runs = {
            name: json.loads(Path("studies", name, "results.json").read_text())["runs"][0]
            for name in STUDIES
        }
    solved = runs.pop("solved")
    assert solved["status"] == "converged", solved
    assert solved["objective"] == pytest.approx(ANSWERS["heat-data.toml"]["objective"], rel=1e-5)
    assert {name: run.get("error") for name, run in runs.items()} == {
        "timeout": "timed out",
        "module": "error: module load no-such-module failed",
        "queued": "cancelled",
        "cancelled": "cancelled",
        "limit": "timed out at Slurm's time limit",
    }

"""A real `ray up` and `ray submit` over a loopback sshd. Run under scripts/isolated, with a folder to work in.

The head gets no CPUs, so trials and their runners are on the second node.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from ruamel.yaml import YAML

ROOT = Path(__file__).parents[1]
SECOND_NODE = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=1 ray start --address=127.0.0.1:6379 --node-ip-address=127.0.0.2"


def shell(command):
    subprocess.run(command, shell=True, check=True, stdin=subprocess.DEVNULL)


def start_sshd(home):
    for key in ("host_key", "user_key"):
        shell(f"ssh-keygen -q -t ed25519 -N '' -f {home / key}")
    passed = " ".join(
        f"{name}={value}" for name, value in os.environ.items() if name.startswith("RAY_") or name == "HOME"
    )
    (home / ".bashrc").write_text(f"export PATH={os.environ['PATH']}\n")
    (home / "sshd_config").write_text(
        f"ListenAddress 127.0.0.1\nHostKey {home}/host_key\nAuthorizedKeysFile {home}/user_key.pub\n"
        f"StrictModes no\nPidFile none\nPermitRootLogin prohibit-password\nSetEnv {passed}\n"
    )
    Path("/run/sshd").mkdir(exist_ok=True)
    shell(f"/usr/sbin/sshd -f {home}/sshd_config")


def main(work):
    assert os.environ.get("ISOLATED"), "run this under scripts/isolated"
    home, yaml = Path.home(), YAML(typ="safe")
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    start_sshd(home)
    config = yaml.load(ROOT / "cluster" / "on_premises.yaml")
    config["provider"]["head_ip"] = "127.0.0.1"
    config["auth"] = {"ssh_user": "root", "ssh_private_key": str(home / "user_key")}
    config["setup_commands"] = []  # There is no network to install from, and no need.
    config["head_start_ray_commands"][-1] += " --num-cpus=0 --include-dashboard=false"
    project = shutil.copytree(ROOT / "examples", work / "project")
    os.chdir(project)
    yaml.dump(config, work / "cluster.yaml")
    shell(f"ray up {work}/cluster.yaml --yes --no-config-cache")
    shell(f"{SECOND_NODE} --num-cpus=2 --disable-usage-stats")
    shutil.rmtree(project / "__pycache__", ignore_errors=True)
    arguments = (
        "sweep thermostat.yaml 'sweep.seeds=[0, 1]' algorithm.outer_iterations=2 resources.env_runners=1 "
        f"report.at_end=false --out {work}/sweep"
    )
    shell(f"ray submit {work}/cluster.yaml {ROOT}/cluster/submit.py -- {arguments}")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())

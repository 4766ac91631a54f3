"""A real `ray up` and `ray submit` over a loopback sshd. Run under scripts/isolated, with a folder to work in.

`checkout` starts on_premises.yaml from a clean copy, with nothing changed but the address and the login. `folder`
starts what `cluster-config` writes for a folder of games. The node's dependencies are this interpreter's own.
"""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).parents[2]


def shell(command):
    subprocess.run(command, shell=True, check=True, stdin=subprocess.DEVNULL)


def start_sshd(home):
    for key in ("host_key", "user_key"):
        shell(f"ssh-keygen -q -t ed25519 -N '' -f {home / key}")
    passed = [f"{name}={value}" for name, value in os.environ.items() if name.startswith("RAY_") or name == "HOME"]
    (home / "sshd_config").write_text(
        f"ListenAddress 127.0.0.1\nHostKey {home}/host_key\nAuthorizedKeysFile {home}/user_key.pub\n"
        f"StrictModes no\nPidFile none\nPermitRootLogin prohibit-password\nSetEnv {' '.join(passed)} PIP_NO_INDEX=1\n"
    )
    Path("/run/sshd").mkdir(exist_ok=True)
    shell(f"/usr/sbin/sshd -f {home}/sshd_config")


def make_venv(home):
    """With every dependency and their commands, but not this project."""
    shell(f"{sys.executable} -m venv --without-pip {home}/venv")
    packages = next((home / "venv/lib").glob("*/site-packages"))
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "ray_stackelberg" not in entry.name and entry.name != "__pycache__":
            (packages / entry.name).symlink_to(entry)
    for name in ("pip", "ray"):
        script = (Path(sys.executable).parent / name).read_text().partition("\n")[2]
        (home / "venv/bin" / name).write_text(f"#!{home}/venv/bin/python\n{script}")
        (home / "venv/bin" / name).chmod(0o755)
    (home / ".bashrc").touch()


def add_virtual_environment():
    """Its dangling link raises if `ray up` reads it."""
    Path(".venv").mkdir()
    Path(".venv/pyvenv.cfg").touch()
    Path(".venv/python").symlink_to("absent")


def main(kind, work):
    assert os.environ.get("ISOLATED"), "run this under scripts/isolated"
    home = Path.home()
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    make_venv(home)
    start_sshd(home)
    if kind == "checkout":
        os.chdir(
            shutil.copytree(
                ROOT, work / "project", ignore=lambda folder, names: [each for each in names if _is_made(folder, each)]
            )
        )
        add_virtual_environment()
        config, script = Path("cluster/on_premises.yaml"), "cluster/submit.py"
    else:
        os.chdir(shutil.copytree(ROOT / "examples", work / "project"))
        add_virtual_environment()
        shell("ray-stackelberg cluster-config")
        config, script = Path("cluster.yaml"), "submit.py"
    filled = {"YOUR_HEAD_ADDRESS": "127.0.0.1", "YOUR_USER": "root", "~/.ssh/id_ed25519": str(home / "user_key")}
    for blank, value in filled.items():
        config.write_text(config.read_text().replace(blank, value))
    shell(f"ray up {config} --yes --no-config-cache")
    if kind == "folder":
        shell(f"ray submit {config} {script} -- solve thermostat.py:Thermostat game.params.horizon=1 --json")
        return
    preset = Path("tune_configs/budget.yaml")
    preset.write_text(preset.read_text().replace("outer_iterations: 400", "outer_iterations: 3"))
    shell(f"ray rsync-up {config}")
    quick = (
        "algorithm.gradient=reinforce algorithm.critic_network=linear evaluation.score=reference report.at_end=false"
    )
    arguments = f"sweep budget 'sweep.seeds=[0, 1]' {quick} resources.concurrent_trials=1 --out {work}/sweep"
    shell(f"ray submit {config} {script} -- {arguments}")


def _is_made(folder, name):
    """By installing or running, and so not in a clean clone."""
    at_top = Path(folder) == ROOT and (name.startswith(".") or name in ("runs", "build"))
    return at_top or name == "__pycache__" or name.endswith(".egg-info")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]).resolve())

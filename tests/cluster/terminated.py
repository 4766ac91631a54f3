"""Sends SIGTERM to a run and its Ray as soon as it judges, as a batch scheduler does. Run under scripts/isolated."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

out = Path(sys.argv[1])
arguments = ["train", "budget", "algorithm.outer_iterations=3", "resources.dashboard=false", "--out", out]
driver = subprocess.Popen([sys.executable, "-m", "ray_stackelberg", *arguments], start_new_session=True)
while driver.poll() is None and not any('"judging"' in path.read_text() for path in out.glob("summary.json")):
    time.sleep(0.05)
os.killpg(driver.pid, signal.SIGTERM)
print("Exit status", driver.wait())

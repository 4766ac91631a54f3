"""The command line, for `ray submit`, which copies this one file to the head node.

    ray submit cluster/aws.yaml cluster/submit.py -- sweep quickstart --out s3://BUCKET/quickstart

Relative paths are read from ~/project, where the launcher configs put their `file_mounts`.
"""

import os
from pathlib import Path

from ray_stackelberg.cli import main

if __name__ == "__main__":
    if (project := Path.home() / "project").is_dir():
        os.chdir(project)
    os.environ.setdefault("RAY_ADDRESS", "auto")
    main()

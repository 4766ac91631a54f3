# Your own machines, reached by SSH.
# Each needs rsync, and the same Python down to its patch version, 3.11 or later.
# Fill in the addresses and the user. Ray finds each machine's CPUs and GPUs by itself.
cluster_name: stackelberg
provider:
  type: local
  head_ip: YOUR_HEAD_ADDRESS
  worker_ips: []
auth:
  ssh_user: YOUR_USER
  ssh_private_key: ~/.ssh/id_ed25519
# Every machine in worker_ips is used. To start them only under load, add `min_workers: 0`.
upscaling_speed: 1.0
idle_timeout_minutes: 5

# Paths are from the checkout. Add a line for each folder of your own games and configs.
# `ray up` reads every file of a mount, whatever rsync_exclude says, so "." would read all of .venv too.
file_mounts:
  ~/project/ray_stackelberg: ray_stackelberg
  ~/project/envs: envs
  ~/project/tune_configs: tune_configs
  ~/project/cluster: cluster
  ~/project/examples: examples
  ~/project/pyproject.toml: pyproject.toml
  ~/project/constraints.txt: constraints.txt
  ~/project/README.md: README.md
  ~/project/LICENSE: LICENSE
file_mounts_sync_continuously: true
rsync_exclude: ["**/.git", "**/.venv", "**/__pycache__"]
# `ray up` sends your own machine's ~/.ray/auth_token, made if missing, to the head, which passes it to the workers.
# So all the clusters that you start share one token, and whoever can read it on any node controls them all.
cluster_synced_files: ["~/.ray/auth_token", "~/.ray/head_python"]

# The install is editable, so `ray rsync-up` brings your edits to the head. Workers that are up keep their copy.
setup_commands:
  - test -x ~/venv/bin/pip || python3 -m venv ~/venv
  - grep -q venv/bin ~/.bashrc || echo 'export PATH=~/venv/bin:$PATH' >> ~/.bashrc
  - ~/venv/bin/pip install --quiet 'setuptools>=77'
  # For GPUs, install '[optuna,cuda]'.
  - ~/venv/bin/pip install --quiet --no-build-isolation --constraint ~/project/constraints.txt --editable ~/project'[optuna]'
# Ray refuses a node whose Python differs from the head's, even in its patch version.
head_setup_commands:
  - mkdir -p ~/.ray && ~/venv/bin/python --version > ~/.ray/head_python
worker_setup_commands:
  - >-
    ~/venv/bin/python --version | cmp -s - ~/.ray/head_python ||
    { echo "This node has $(~/venv/bin/python --version), and the head $(cat ~/.ray/head_python). Install the same." >&2; false; }

# The dashboard stays on the head's loopback; `ray dashboard THIS_FILE` tunnels to it over SSH.
head_start_ray_commands:
  - ray stop
  - ray get-auth-token --generate > /dev/null
  - >-
    ulimit -n 65536; RAY_AUTH_MODE=token ray start --head --port=6379 --dashboard-host=127.0.0.1 --metrics-export-port=8080
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; RAY_AUTH_MODE=token ray start --address=$RAY_HEAD_IP:6379 --metrics-export-port=8080
    --disable-usage-stats

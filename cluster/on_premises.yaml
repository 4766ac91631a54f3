# Your own machines, reached by SSH. Each needs Python 3.11 or later, and rsync.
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

# The folder that you run `ray up` in: the checkout, with your configs and games.
file_mounts: {"~/project": "."}
rsync_exclude: ["**/.git", "**/.venv", "**/runs", "**/__pycache__"]
# The head makes a token, and only the cluster's own nodes get it.
cluster_synced_files: ["~/.ray/auth_token"]

setup_commands:
  - test -d ~/venv || python3 -m venv ~/venv
  - grep -q venv/bin ~/.bashrc || echo 'export PATH=~/venv/bin:$PATH' >> ~/.bashrc
  - ~/venv/bin/pip install --quiet --constraint ~/project/constraints.txt ~/project'[optuna]'
head_setup_commands: []
worker_setup_commands: []

# The dashboard stays on the head's loopback; `ray dashboard THIS_FILE` tunnels to it over SSH.
head_start_ray_commands:
  - ray stop
  - ray get-auth-token --generate > /dev/null
  - >-
    RAY_AUTH_MODE=token ray start --head --port=6379 --dashboard-host=127.0.0.1 --metrics-export-port=8080
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - RAY_AUTH_MODE=token ray start --address=$RAY_HEAD_IP:6379 --metrics-export-port=8080 --disable-usage-stats

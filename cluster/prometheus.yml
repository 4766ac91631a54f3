# On the head node: prometheus --config.file=cluster/prometheus.yml --web.listen-address=127.0.0.1:9090
global:
  scrape_interval: 5s
scrape_configs:
  - job_name: ray
    authorization:
      # The endpoints ask for Ray's token: ~/.ray/auth_token of the user that runs Ray.
      credentials_file: /home/ubuntu/.ray/auth_token
    file_sd_configs:
      # Ray keeps this list of its nodes' endpoints in its temporary folder.
      - files: [/tmp/ray/prom_metrics_service_discovery.json]
        refresh_interval: 5s

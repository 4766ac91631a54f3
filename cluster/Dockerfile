# From the checkout: docker build --file cluster/Dockerfile --tag YOUR_IMAGE .
FROM python:3.11-slim

# wget is for KubeRay's health probes.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*
COPY . /opt/ray-stackelberg
RUN pip install --no-cache-dir --constraint /opt/ray-stackelberg/constraints.txt '/opt/ray-stackelberg[optuna,cuda]'

RUN useradd --create-home ray
USER ray
WORKDIR /home/ray
ENV RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
CMD ["ray-stackelberg", "--help"]

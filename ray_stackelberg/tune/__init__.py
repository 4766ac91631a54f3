"""Training, sweeping and resuming on Ray Tune."""

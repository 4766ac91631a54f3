"""Plays a batch of games and returns a `Rollout`. Knows no estimator."""

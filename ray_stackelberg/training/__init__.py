"""The schedule, the optimiser and the trainer. Names no estimator."""

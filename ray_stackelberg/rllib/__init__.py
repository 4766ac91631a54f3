"""The RLlib algorithm: its config, EnvRunner, Learner and RLModules."""

"""Experiment files, results, checkpoints and plots."""

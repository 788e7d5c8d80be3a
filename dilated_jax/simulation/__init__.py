"""The episode loop, exact regret, and batching over runs and devices."""

"""Learners from other work, to compare against."""

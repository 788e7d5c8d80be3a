"""Algorithm 1, and what tabular learners know of the transitions."""

"""The loops that join the stages: Algorithms 1 and 2, for one seed or for many side by side."""

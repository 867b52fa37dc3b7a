"""ADMM, with its tuning and its polishing."""

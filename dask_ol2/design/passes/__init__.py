"""One pass over the matrix: its tasks, its memory, and what each kind of pass sums."""

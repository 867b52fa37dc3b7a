"""The squared loss, as a quadratic on each kind of design, and its certificate."""

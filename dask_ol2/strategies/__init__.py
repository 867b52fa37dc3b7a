"""The ways to do the x-update, and the planner that chooses among them."""

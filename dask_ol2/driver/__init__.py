"""Plans a fit, chooses its route, and runs its paths through the one loop."""

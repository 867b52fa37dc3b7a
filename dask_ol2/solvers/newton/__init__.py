"""Damped Newton steps, each of which hands a least-squares model to the other solvers."""

"""Where tasks run: inline, in threads or on a cluster. Only this package talks to distributed."""

"""The parts of the Kubernetes trial."""

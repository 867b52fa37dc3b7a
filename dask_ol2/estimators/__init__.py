"""The scikit-learn face. Nothing is imported here, because workers import `prediction`."""

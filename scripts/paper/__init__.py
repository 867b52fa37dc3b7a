"""The experiments behind docs/paper.md, one a module."""

"""Each route runs a first pass, and then fits jobs on the design that this gives."""

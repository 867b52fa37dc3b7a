"""The matrix as a solver sees it: held or streamed, standardised, or summed into a square."""

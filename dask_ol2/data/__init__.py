"""A matrix as blocks: where they come from, their moments, and the stores that hold them."""

"""What the loop's three steps do: select some columns, solve on them, and check on all."""

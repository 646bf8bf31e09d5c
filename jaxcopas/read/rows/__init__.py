"""Which rows are the studies wanted, and the numbers in them."""

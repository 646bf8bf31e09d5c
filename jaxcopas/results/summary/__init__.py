"""A fit beside other methods: what is computed for its summary, and how that reads."""

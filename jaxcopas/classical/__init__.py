"""The usual methods: random effects, funnel tests, the exact fit and Copas–Shi."""

"""The Copas–Shi sensitivity analysis, as R's metasens computes it."""

"""From the studies' figures to effects and standard errors, unless the table casts doubt."""

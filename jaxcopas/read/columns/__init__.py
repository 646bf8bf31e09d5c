"""The role of each column, in the light of the others."""

"""The traced global maximisation."""

"""All that is said and drawn about results: the answer, plots and pages."""

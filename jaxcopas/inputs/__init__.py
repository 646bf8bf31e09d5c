"""From whatever a user passes to one checked batch of data sets."""

"""What a table says of its studies besides their effects: moderators, clusters and publication."""

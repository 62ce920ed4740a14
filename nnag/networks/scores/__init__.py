"""Make each score that of the whole set, however the set is batched."""

"""From the data in any of its forms to the batches of an epoch."""

"""Give each seed of each trial the user's objects and process as the factory left them."""

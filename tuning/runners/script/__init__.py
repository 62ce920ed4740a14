"""Run the user's script for each seed of a trial, and make a result of what it reports."""

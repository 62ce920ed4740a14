"""The records and errors that every other part of the service shares."""

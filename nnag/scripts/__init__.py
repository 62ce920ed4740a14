"""What a user's own script calls in a sweep. Only building an optimizer loads torch."""

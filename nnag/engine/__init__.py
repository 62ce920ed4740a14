"""The packed engine: many trials and seeds of a convex task, stepped together."""

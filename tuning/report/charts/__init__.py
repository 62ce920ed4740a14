"""The charts: how one is described, what each shows, and their form in the report."""

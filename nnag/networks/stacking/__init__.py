"""Train several models of one problem as one, wherever that is quicker and gives the same."""

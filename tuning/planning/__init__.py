"""From a checked sweep file to a plan, with its task and the user's code loaded."""

"""The sweep file: reading it, checking it, and the search spaces in it."""

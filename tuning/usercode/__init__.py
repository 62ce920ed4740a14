"""Find, import, hash and send the code that a sweep file names."""

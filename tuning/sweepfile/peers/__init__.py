"""Other tools' sweep files: recognising them, and turning them into ours."""

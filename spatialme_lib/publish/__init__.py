"""Running notebooks, scoring them and building the book. Knows no statistics."""

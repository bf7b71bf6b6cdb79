"""The drawing code of the book's parts, one module a part."""

"""The machinery that executes the pages and builds the book. It needs the book extra."""

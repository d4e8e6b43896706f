"""Several tables as one, and what a table says of a person across visits."""

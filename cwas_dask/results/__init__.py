"""What a result holds and says: its attributes, its variables, its findings and its stored form."""

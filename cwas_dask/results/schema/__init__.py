"""What a result's variables and findings are, as data."""

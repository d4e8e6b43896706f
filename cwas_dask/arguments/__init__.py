"""What users pass: options as keywords and flags, their small syntaxes, and their shared descriptions."""

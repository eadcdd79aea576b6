"""What users pass: options, conversion, shapes and value checks."""

"""Ways of writing the same row, with and without a history."""

"""Field data: storing it and reading it back."""

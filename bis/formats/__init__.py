"""Files to typed rows and back. No database."""

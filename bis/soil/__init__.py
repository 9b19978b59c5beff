"""The domain: properties, units, code lists, depth ranges and credits. No files, no database and no numerics."""

"""A carbon baseline from proximal sensors (Viscarra Rossel and others 2016)."""

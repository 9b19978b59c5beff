"""Adapting a large map to a farm's own samples (Piikki and others 2017). `sample` plans those samples."""

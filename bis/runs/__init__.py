"""Running jobs: execution, lineage, staleness and schedules."""
